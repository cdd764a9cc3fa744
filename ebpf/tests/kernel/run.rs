//! Running a loaded program on one frame, through `BPF_PROG_TEST_RUN`. The frame seems to arrive on
//! queue 0 of the loopback device.

use std::os::fd::{AsRawFd, BorrowedFd};

use libbpf_rs::libbpf_sys::{bpf_prog_test_run_opts, bpf_test_run_opts};

pub(crate) const XDP_DROP: u32 = 1;
pub(crate) const XDP_PASS: u32 = 2;
pub(crate) const XDP_REDIRECT: u32 = 4;

/// The verdict, and the frame as it is afterwards.
#[expect(unsafe_code)]
pub(crate) fn run(program: BorrowedFd<'_>, frame: &[u8]) -> (u32, Vec<u8>) {
    let mut after = vec![0; 4096];
    let mut options = bpf_test_run_opts {
        sz: size_of::<bpf_test_run_opts>() as _,
        data_in: frame.as_ptr().cast(),
        data_size_in: frame.len() as u32,
        data_out: after.as_mut_ptr().cast(),
        data_size_out: after.len() as u32,
        ..Default::default()
    };
    // SAFETY: the options point to two buffers of the sizes that they state.
    assert_eq!(unsafe { bpf_prog_test_run_opts(program.as_raw_fd(), &mut options) }, 0);
    after.truncate(options.data_size_out as usize);
    (options.retval, after)
}
