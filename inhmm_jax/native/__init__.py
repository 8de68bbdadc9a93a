"""The transition half of a sweep as C++, for the CPU. Its source is in native/, at the top."""
