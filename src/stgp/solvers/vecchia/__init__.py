"""The Vecchia approximation, point by point and by blocks."""
