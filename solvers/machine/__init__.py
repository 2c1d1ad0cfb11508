"""Machine code without a compiler: LLVM, and a translator for loops written in plain Python."""
