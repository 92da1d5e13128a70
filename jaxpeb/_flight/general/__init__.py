"""The general integrator and sampler, which assume nothing of the gas. docs/layout.md says in which order to read."""
