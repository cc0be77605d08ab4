"""Array expressions, evaluated whole with two derivatives, a chunk of rows at a time."""
