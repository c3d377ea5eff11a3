"""Independent answers to compare with. They use neither POD nor HJB."""
