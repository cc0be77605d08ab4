"""The production function in which R&D drives productivity (Doraszelski and Jaumandreu 2007)."""
