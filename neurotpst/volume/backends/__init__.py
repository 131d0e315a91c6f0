"""The solvers behind one interface: by differences, with kinks, or exact."""
