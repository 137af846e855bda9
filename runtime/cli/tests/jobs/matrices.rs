//! The matrix files that `mgs` and `matmul` read and write.
