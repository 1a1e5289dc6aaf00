"""The native core: loops in C++ for a CPU, and how they are built, loaded and called."""
