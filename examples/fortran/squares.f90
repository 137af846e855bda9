! Each rank fills its block of an array, and then all of them read the whole.
!
!   gfortran $(pkg-config --variable=includedir pagemesh)/pagemesh.f90 squares.f90 \
!       $(pkg-config --libs pagemesh) -o squares
!   pagemesh run -n 4 -- ./squares
program squares_example
  use pagemesh
  implicit none
  integer(c_size_t), parameter :: n = 100000
  integer(c_int64_t), pointer :: squares(:)
  integer(c_size_t) :: before, last, i
  type(c_ptr) :: memory

  call pm_check(pm_init())
  memory = pm_array("squares" // c_null_char, n * c_sizeof(0_c_int64_t))
  if (.not. c_associated(memory)) call pm_check(-1)
  call c_f_pointer(memory, squares, [n])

  call pm_check(pm_block(n, before, last))
  do i = before + 1, last
    squares(i) = i**2
  end do
  call pm_check(pm_barrier())

  print '(a, i0, a, i0)', "rank ", pm_rank(), " sees the sum ", sum(squares)
  call pm_check(pm_finalize())
end program
