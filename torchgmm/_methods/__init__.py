"""EM, L2E and gradient ascent as steps from parameters to parameters, and their one driver."""
