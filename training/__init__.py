"""What master and worker share: config, flat parameters, sampling, the gradient, replica and optimizer."""
