"""What JAX and XLA need of us: devices, processes, compilation. No physics."""
