"""The paper's estimator on points: `TPST`, its penalty, refinement and the wild bootstrap."""
