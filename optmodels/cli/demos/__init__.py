"""One module for each ``optmodels demo NAME``, with a function ``run()`` that prints it."""
