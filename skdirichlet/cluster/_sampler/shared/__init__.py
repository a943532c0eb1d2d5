"""The sampler for clusters that draw their components from one pool."""
