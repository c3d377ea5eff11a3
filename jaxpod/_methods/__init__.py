"""The methods that `solve` accepts, and the controller they return."""
