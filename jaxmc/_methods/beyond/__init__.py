"""COSIMLA's parts: the excursions beyond the truncation, and the algebra that uses them."""
