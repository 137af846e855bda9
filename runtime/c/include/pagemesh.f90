! The calls of pagemesh.h, for Fortran. Compile this file with your program.
! End each name with c_null_char, and turn addresses into arrays with c_f_pointer.
module pagemesh
  use, intrinsic :: iso_c_binding
  implicit none

  enum, bind(c)
    enumerator :: PM_READ_ONLY = 1, PM_READ_WRITE = 2  ! Fortran cannot tell PM_READ from pm_read
    enumerator :: PM_SUM = 1, PM_PRODUCT, PM_MIN, PM_MAX
    enumerator :: PM_INT8 = 11, PM_INT16, PM_INT32, PM_INT64, PM_FLOAT = 19, PM_DOUBLE
    enumerator :: PM_MEMORY = 1, PM_PERMANENT, PM_BACKGROUND
    enumerator :: PM_REFUSED = 1, PM_NOT_FOUND, PM_ALREADY_EXISTS, PM_LEASE_LOST, PM_DATA_LOST, PM_UNAVAILABLE
    enumerator :: PM_MAJORITY = 1, PM_SPREAD = 2, PM_HASHED = 4
    enumerator :: PM_STRING = 21, PM_BYTES
    enumerator :: PM_IS = 1, PM_ANY_OF, PM_BETWEEN  ! a pattern's tests; the kind 0 is any, or no limit
  end enum

  real(c_double), parameter :: PM_FOREVER = -1

  type, bind(c) :: pm_get
    integer(c_int) :: block
    integer(c_size_t) :: offset
    type(c_ptr) :: values
    integer(c_size_t) :: bytes
  end type

  type, bind(c) :: pm_field
    integer(c_int) :: kind = 0
    integer(c_int64_t) :: integer = 0
    real(c_double) :: real = 0
    type(c_ptr) :: data = c_null_ptr
    integer(c_size_t) :: bytes = 0
  end type

  type, bind(c) :: pm_pattern
    integer(c_int) :: test = PM_ANY_OF
    type(pm_field) :: low, high
  end type

  interface
    integer(c_int) function pm_init() bind(c)
      import
    end function
    integer(c_int) function pm_finalize() bind(c)
      import
    end function
    integer(c_int) function pm_rank() bind(c)
      import
    end function
    integer(c_int) function pm_size() bind(c)
      import
    end function
    integer(c_ptrdiff_t) function pm_page_size() bind(c)
      import
    end function
    integer(c_int) function pm_block(count, first, end) bind(c)
      import
      integer(c_size_t), value :: count
      integer(c_size_t), intent(out) :: first, end
    end function
    type(c_ptr) function pm_error() bind(c)
      import
    end function
    type(c_ptr) function pm_array(name, bytes) bind(c)
      import
      character(kind=c_char), intent(in) :: name(*)
      integer(c_size_t), value :: bytes
    end function
    type(c_ptr) function pm_create(name, bytes) bind(c)
      import
      character(kind=c_char), intent(in) :: name(*)
      integer(c_size_t), value :: bytes
    end function
    type(c_ptr) function pm_map(name, access, bytes) bind(c)
      import
      character(kind=c_char), intent(in) :: name(*)
      integer(c_int), value :: access
      integer(c_size_t), intent(out) :: bytes
    end function
    integer(c_int) function pm_free(array) bind(c)
      import
      type(c_ptr), value :: array
    end function
    integer(c_int) function pm_prefetch(start, bytes, access) bind(c)
      import
      type(c_ptr), value :: start
      integer(c_size_t), value :: bytes
      integer(c_int), value :: access
    end function
    integer(c_int) function pm_describe(array, element_bytes, columns) bind(c)
      import
      type(c_ptr), value :: array
      integer(c_size_t), value :: element_bytes, columns
    end function
    integer(c_int) function pm_barrier() bind(c)
      import
    end function
    integer(c_int) function pm_broadcast(values, bytes, root) bind(c)
      import
      type(c_ptr), value :: values
      integer(c_size_t), value :: bytes
      integer(c_int), value :: root
    end function
    integer(c_int) function pm_all_reduce(values, count, type, operation) bind(c)
      import
      type(c_ptr), value :: values
      integer(c_size_t), value :: count
      integer(c_int), value :: type, operation
    end function
    integer(c_int) function pm_lock(id) bind(c)
      import
      integer(c_int32_t), value :: id
    end function
    integer(c_int) function pm_unlock(id) bind(c)
      import
      integer(c_int32_t), value :: id
    end function
    integer(c_int) function pm_checkpoint(level, state, bytes) bind(c)
      import
      integer(c_int), value :: level
      type(c_ptr), value :: state
      integer(c_size_t), value :: bytes
    end function
    integer(c_int) function pm_safe_point(state, bytes) bind(c)
      import
      type(c_ptr), value :: state
      integer(c_size_t), value :: bytes
    end function
    integer(c_int) function pm_is_checkpoint_committed() bind(c)
      import
    end function
    integer(c_int) function pm_wait_for_checkpoint() bind(c)
      import
    end function
    integer(c_ptrdiff_t) function pm_restored(state, capacity) bind(c)
      import
      type(c_ptr), value :: state
      integer(c_size_t), value :: capacity
    end function
    integer(c_ptrdiff_t) function pm_read(descriptor, buffer, bytes) bind(c)
      import
      integer(c_int), value :: descriptor
      type(c_ptr), value :: buffer
      integer(c_size_t), value :: bytes
    end function
    integer(c_ptrdiff_t) function pm_write(descriptor, buffer, bytes) bind(c)
      import
      integer(c_int), value :: descriptor
      type(c_ptr), value :: buffer
      integer(c_size_t), value :: bytes
    end function
    integer(c_int) function pm_error_kind() bind(c)
      import
    end function
    integer(c_int) function pm_store_connect(path) bind(c)
      import
      character(kind=c_char), intent(in), optional :: path(*)
    end function
    integer(c_int) function pm_store_close(store) bind(c)
      import
      integer(c_int), value :: store
    end function
    integer(c_int) function pm_store_reconfigure(store, node, bytes) bind(c)
      import
      integer(c_int), value :: store, node
      integer(c_size_t), value :: bytes
    end function
    integer(c_int) function pm_block_alloc(store, bytes, copies, flags, name) bind(c)
      import
      integer(c_int), value :: store, copies, flags
      integer(c_size_t), value :: bytes
      character(kind=c_char), intent(in), optional :: name(*)
    end function
    integer(c_int) function pm_block_map(store, name_or_id) bind(c)
      import
      integer(c_int), value :: store
      character(kind=c_char), intent(in) :: name_or_id(*)
    end function
    type(c_ptr) function pm_block_id(block) bind(c)
      import
      integer(c_int), value :: block
    end function
    integer(c_ptrdiff_t) function pm_block_bytes(block) bind(c)
      import
      integer(c_int), value :: block
    end function
    integer(c_int) function pm_block_put(block, offset, values, bytes) bind(c)
      import
      integer(c_int), value :: block
      integer(c_size_t), value :: offset, bytes
      type(c_ptr), value :: values
    end function
    integer(c_int) function pm_block_get(block, offset, values, bytes) bind(c)
      import
      integer(c_int), value :: block
      integer(c_size_t), value :: offset, bytes
      type(c_ptr), value :: values
    end function
    integer(c_int) function pm_store_get_all(store, gets, count) bind(c)
      import
      integer(c_int), value :: store
      type(pm_get), intent(in) :: gets(*)
      integer(c_size_t), value :: count
    end function
    integer(c_int) function pm_block_lock(block) bind(c)
      import
      integer(c_int), value :: block
    end function
    integer(c_int) function pm_block_unlock(block) bind(c)
      import
      integer(c_int), value :: block
    end function
    integer(c_int) function pm_block_free(block) bind(c)
      import
      integer(c_int), value :: block
    end function
    integer(c_int) function pm_block_close(block) bind(c)
      import
      integer(c_int), value :: block
    end function
    integer(c_int) function pm_publish(array, name, copies, flags) bind(c)
      import
      type(c_ptr), value :: array
      character(kind=c_char), intent(in) :: name(*)
      integer(c_int), value :: copies, flags
    end function
    type(c_ptr) function pm_attach(name_or_id, row_bytes, cycle_rows, bytes) bind(c)
      import
      character(kind=c_char), intent(in) :: name_or_id(*)
      integer(c_size_t), value :: row_bytes, cycle_rows
      integer(c_size_t), intent(out) :: bytes
    end function
    integer(c_int) function pm_space_open(store, name, tolerance, delta, bytes) bind(c)
      import
      integer(c_int), value :: store, tolerance
      character(kind=c_char), intent(in) :: name(*)
      real(c_double), value :: delta
      integer(c_size_t), value :: bytes
    end function
    integer(c_ptrdiff_t) function pm_space_count(space) bind(c)
      import
      integer(c_int), value :: space
    end function
    integer(c_int) function pm_space_free(space) bind(c)
      import
      integer(c_int), value :: space
    end function
    integer(c_int) function pm_space_close(space) bind(c)
      import
      integer(c_int), value :: space
    end function
    integer(c_int) function pm_tuple_insert(space, fields, count, timeout) bind(c)
      import
      integer(c_int), value :: space, count
      type(pm_field), intent(in) :: fields(*)
      real(c_double), value :: timeout
    end function
    integer(c_int) function pm_tuple_read(space, patterns, count, timeout, found) bind(c)
      import
      integer(c_int), value :: space, count
      type(pm_pattern), intent(in) :: patterns(*)
      type(pm_field), intent(inout), optional :: found(*)
      real(c_double), value :: timeout
    end function
    integer(c_int) function pm_tuple_take(space, patterns, count, timeout, found) bind(c)
      import
      integer(c_int), value :: space, count
      type(pm_pattern), intent(in) :: patterns(*)
      type(pm_field), intent(inout), optional :: found(*)
      real(c_double), value :: timeout
    end function
    integer(c_int) function pm_tuple_lease(space, patterns, count, timeout, found) bind(c)
      import
      integer(c_int), value :: space, count
      type(pm_pattern), intent(in) :: patterns(*)
      type(pm_field), intent(inout), optional :: found(*)
      real(c_double), value :: timeout
    end function
    integer(c_int) function pm_lease_add(lease, fields, count) bind(c)
      import
      integer(c_int), value :: lease, count
      type(pm_field), intent(in) :: fields(*)
    end function
    integer(c_int) function pm_lease_complete(lease) bind(c)
      import
      integer(c_int), value :: lease
    end function
    integer(c_int) function pm_lease_release(lease) bind(c)
      import
      integer(c_int), value :: lease
    end function
  end interface

contains

  ! Ends the job with pm_error's message if `result` is negative.
  subroutine pm_check(result)
    use, intrinsic :: iso_fortran_env, only: error_unit
    integer(c_int), intent(in) :: result
    character(kind=c_char), pointer :: message(:)
    integer :: length

    if (result >= 0) return
    call c_f_pointer(pm_error(), message, [huge(0)])
    length = 0
    do while (message(length + 1) /= c_null_char)
      length = length + 1
    end do
    write (error_unit, '(*(a))') message(:length)
    stop 1
  end subroutine
end module
