"""From a user's functions to CasADi expressions, their derivatives, and instruction tapes."""
