"""What only a posterior needs: default priors, coordinates and an observed variable."""
