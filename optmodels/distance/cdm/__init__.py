"""The innovation model of Crépon, Duguet and Mairesse (1998)."""
