"""The programs, one to a file, with their starts and guards beside them."""
