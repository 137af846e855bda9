//! System calls that split or change the mapping of an array.
