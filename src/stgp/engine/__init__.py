"""From a program's terms to a posterior and its predictions, once for all models."""
