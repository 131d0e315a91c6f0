"""How much to smooth: criteria for the penalty, and its equivalent width."""
