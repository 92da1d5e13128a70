"""The general integrator and sampler, which assume nothing of the gas. docs/gas.md says in which order to read."""
