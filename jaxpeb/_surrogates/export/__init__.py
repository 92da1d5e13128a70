"""The emulator as one source file in Python, C or Fortran, printed from its own equations."""
