"""What a user holds: a `Model`, its `Problem` and its `Result`, and what runs many fits."""
