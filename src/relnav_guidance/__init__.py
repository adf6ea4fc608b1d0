"""A reference guidance: from navigation's estimate to a wrench. It has flown only in simulation."""
