"""What every layer may use, with no numerics: errors, argument checks, types, records, tasks."""
