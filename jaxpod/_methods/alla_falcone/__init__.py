"""The algorithm of Alla and Falcone (arXiv:1302.4072), as published."""
