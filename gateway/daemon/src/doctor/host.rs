//! The kernel, the privileges of the process, and the clock.

use mbms_engine::Encapsulation;
use mbms_io::{BackendKind, survey};

use super::{DoctorContext, FindingSeverity, Findings};

pub(super) fn examine(case: &DoctorContext<'_>, found: &mut Findings) {
    kernel(case, found);
    if case.may_use(BackendKind::AfXdp) {
        af_xdp(case, found);
        memlock(case, found);
    } else {
        found.ok("capabilities", "none are needed without af_xdp");
    }
    if case.may_use(BackendKind::IoUring) {
        match survey::try_io_uring() {
            Ok(()) => found.ok("io_uring", "the kernel allows it"),
            Err(problem) => found.add(case.loss_of_backend(), "io_uring", problem),
        }
    }
    if !case.may_use(BackendKind::AfXdp) || survey::xdp_capabilities().is_err() {
        match survey::capped_buffers() {
            None => found.ok("buffers", "the host allows sockets the room that they ask for"),
            Some(problem) => found.add(FindingSeverity::Warn, "buffers", problem),
        }
    }
}

pub(super) fn clock(case: &DoctorContext<'_>, found: &mut Findings) {
    let needs_sync = case.catalog.bearers().any(|bearer| {
        matches!(bearer.spec.egress.encapsulation, Encapsulation::Tunnel { sync: Some(_), .. })
    });
    let mend = "run a time service, such as chrony or ptp4l with phc2sys";
    let warning = match survey::clock_is_synchronised() {
        Some(true) => return found.ok("clock", "a time service keeps it in step"),
        _ if !needs_sync => {
            return found.ok("clock", "not known to be in step, which only SYNC needs");
        }
        Some(false) => {
            format!("it is not in step, so base stations may discard SYNC packets; {mend}")
        }
        None => "SYNC needs it in step, and the kernel does not tell; see `timedatectl`".into(),
    };
    found.add(FindingSeverity::Warn, "clock", warning);
}

fn kernel(case: &DoctorContext<'_>, found: &mut Findings) {
    let release = survey::kernel_release().unwrap_or_else(|| "of an unknown release".into());
    found.ok_unless("kernel", format!("Linux {release}"), |found| {
        for (backend, least) in [(BackendKind::AfXdp, (5, 19)), (BackendKind::IoUring, (6, 0))] {
            if case.may_use(backend) && version(&release).is_some_and(|version| version < least) {
                let (major, minor) = least;
                let text = format!(
                    "{backend} needs Linux {major}.{minor}, and this is {release}; upgrade, \
                     unless your vendor has added it, or set `backend = \"sockets\"`"
                );
                // Vendors backport, so the trials that follow have the last word.
                found.add(FindingSeverity::Warn, "kernel", text);
            }
        }
    });
}

fn version(release: &str) -> Option<(u32, u32)> {
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(str::parse);
    Some((numbers.next()?.ok()?, numbers.next()?.ok()?))
}

fn af_xdp(case: &DoctorContext<'_>, found: &mut Findings) {
    if let Err(problem) = survey::xdp_capabilities() {
        return found.add(case.loss_of_backend(), "capabilities", problem);
    }
    found.ok("capabilities", "this process has those of af_xdp");
    match survey::try_af_xdp() {
        Ok(()) => found.ok("af_xdp", "the kernel gives its sockets and accepts its program"),
        Err(cause) => {
            let mend = "use a kernel with CONFIG_XDP_SOCKETS, outside any user namespace, and \
                        allow `bpf` and AF_XDP in the sandbox";
            found.add(case.loss_of_backend(), "af_xdp", format!("{cause}; {mend}"));
        }
    }
}

fn memlock(case: &DoctorContext<'_>, found: &mut Findings) {
    let locked = |interface: &survey::Interface| {
        let frame_sizes = if interface.xdp == Some(survey::XdpSupport::ZeroCopy) { 2 } else { 1 };
        u64::from(interface.queues) * frame_sizes * survey::LOCKED_BYTES_PER_QUEUE
    };
    let bytes: u64 = case.interfaces.iter().map(locked).sum();
    let need = format!("the queues lock {} MiB", bytes >> 20);
    match survey::lockable_bytes().filter(|&limit| limit < bytes) {
        None => found.ok("memlock", format!("{need}, which is allowed")),
        Some(limit) => {
            let text = format!(
                "{need}, and the limit is {} KiB; grant CAP_IPC_LOCK, raise `LimitMEMLOCK=` \
                 (`ulimit -l`), or use fewer queues (`ethtool -L`)",
                limit >> 10
            );
            found.add(case.loss_of_backend(), "memlock", text);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::version;

    #[test]
    fn releases_compare_by_number_whatever_follows() {
        assert_eq!(version("5.4.0-150-generic"), Some((5, 4)));
        assert_eq!(version("6.12-rc1"), Some((6, 12)));
        assert_eq!(version("unknown"), None);
    }
}
