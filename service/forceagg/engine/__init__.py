"""The mathematics of Schubert (2003), free of I/O. Equation numbers are the paper's."""
