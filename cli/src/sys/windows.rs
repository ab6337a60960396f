//! Ctrl-C, and the service, on Windows.

use std::ffi::OsString;
use std::fs::File;
use std::sync::{Mutex, OnceLock, PoisonError, mpsc};
use std::time::{Duration, Instant};

use ringperf_engine::Cancel;
use windows_service::service::{
    Service, ServiceAccess, ServiceControl, ServiceControlAccept, ServiceErrorControl, ServiceExitCode,
    ServiceInfo, ServiceStartType, ServiceState, ServiceStatus, ServiceType,
};
use windows_service::service_control_handler::{self, ServiceControlHandlerResult, ServiceStatusHandle};
use windows_service::service_dispatcher;
use windows_service::service_manager::{ServiceManager, ServiceManagerAccess};

use super::{STOP_LIMIT, stop};
use crate::console;
use crate::failure::{Failure, Status};

const NAME: &str = "ringperf";
/// The service's first argument. The folder that its relative paths start from follows it.
const SERVICE_MARK: &str = "--as-service";
/// Where the service leaves the reason why it could not start, for the command that started it.
const FAILURE_FILE: &str = "ringperf-service-failure.txt";

type Serve = Box<dyn FnOnce(&Cancel) -> Result<Status, Failure> + Send>;

static SERVE: Mutex<Option<Serve>> = Mutex::new(None);
static STATUS: OnceLock<ServiceStatusHandle> = OnceLock::new();

/// The command line, without what marks the service.
pub fn arguments() -> Vec<OsString> {
    let mut arguments: Vec<OsString> = std::env::args_os().collect();
    if is_daemon() && arguments.len() > 2 {
        // A folder that is gone shows when a file in it is opened.
        let _ = std::env::set_current_dir(&arguments[2]);
        arguments.drain(1..3);
    }
    arguments
}

pub fn cancel_on_signal(
    cancel: &Cancel,
    clean_up: Option<impl Fn() + Send + 'static>,
) -> Result<(), Failure> {
    if is_daemon() {
        return Ok(());
    }
    let ((sender, signals), cancel) = (mpsc::channel(), cancel.clone());
    ctrlc::set_handler(move || sender.send(()).unwrap_or_default())
        .map_err(|cause| Failure::other(format_args!("cannot watch for Ctrl-C: {cause}")))?;
    std::thread::spawn(move || {
        signals
            .recv()
            .map(|()| stop(&cancel, |limit| signals.recv_timeout(limit).unwrap_or_default(), clean_up))
    });
    Ok(())
}

pub fn make_room_for_descriptors() {}

/// A port that is in use stops a second server before its pid file is written.
pub fn is_running(_process: u32) -> bool {
    false
}

pub fn is_daemon() -> bool {
    std::env::args_os().nth(1).is_some_and(|first| first == SERVICE_MARK)
}

fn failed(doing: &'static str) -> impl Fn(windows_service::Error) -> Failure {
    move |error| {
        let cause = std::error::Error::source(&error).map_or(error.to_string(), ToString::to_string);
        Failure::other(format_args!(
            "cannot {doing} the service: {cause}; this takes an administrator's prompt"
        ))
    }
}

fn state_of(service: &Service) -> Option<ServiceState> {
    service.query_status().ok().map(|status| status.current_state)
}

fn await_state(service: &Service, wanted: &[ServiceState]) -> Option<ServiceState> {
    let began = Instant::now();
    while began.elapsed() < STOP_LIMIT && state_of(service).is_some_and(|state| !wanted.contains(&state)) {
        std::thread::sleep(Duration::from_millis(50));
    }
    state_of(service)
}

/// Installs the service with this command's flags, and starts it.
pub fn start_daemon() -> Result<Status, Failure> {
    let manager = ServiceManager::local_computer(
        None::<&str>,
        ServiceManagerAccess::CONNECT | ServiceManagerAccess::CREATE_SERVICE,
    );
    let manager = manager.map_err(failed("install"))?;
    if manager.open_service(NAME, ServiceAccess::QUERY_STATUS).is_ok() {
        return Err(Failure::other(
            "the service is already installed; remove it first with `ringperf -s -R`",
        ));
    }
    let unknown = |cause| Failure::other(format_args!("cannot install the service: {cause}"));
    let folder = std::env::current_dir().map_err(unknown)?;
    let info = ServiceInfo {
        name: NAME.into(),
        display_name: "ringperf throughput server".into(),
        service_type: ServiceType::OWN_PROCESS,
        start_type: ServiceStartType::AutoStart,
        error_control: ServiceErrorControl::Normal,
        executable_path: std::env::current_exe().map_err(unknown)?,
        // The `.` keeps a final backslash from escaping the argument's closing quote.
        launch_arguments: [SERVICE_MARK.into(), folder.join(".").into()]
            .into_iter()
            .chain(std::env::args_os().skip(1))
            .collect(),
        dependencies: Vec::new(),
        account_name: None,
        account_password: None,
    };
    let service = manager
        .create_service(&info, ServiceAccess::START | ServiceAccess::QUERY_STATUS | ServiceAccess::DELETE)
        .map_err(failed("install"))?;
    if service.start::<&str>(&[]).is_ok()
        && await_state(&service, &[ServiceState::Running, ServiceState::Stopped])
            == Some(ServiceState::Running)
    {
        return console::print(
            "The ringperf service is installed and running; `ringperf -s -R` removes it.\n",
        );
    }
    service.delete().map_err(failed("remove"))?;
    let reason = std::fs::read_to_string(FAILURE_FILE)
        .unwrap_or_else(|_| "run the same command without -D to see why".into());
    let _ = std::fs::remove_file(FAILURE_FILE);
    Err(Failure::other(format_args!("the service did not start, and is not installed: {reason}")))
}

pub fn remove_service() -> Result<Status, Failure> {
    let manager = ServiceManager::local_computer(None::<&str>, ServiceManagerAccess::CONNECT)
        .map_err(failed("remove"))?;
    if manager.open_service(NAME, ServiceAccess::QUERY_STATUS).is_err() {
        return Err(Failure::other("the service is not installed; `ringperf -s -D` installs it"));
    }
    let service = manager
        .open_service(NAME, ServiceAccess::STOP | ServiceAccess::QUERY_STATUS | ServiceAccess::DELETE)
        .map_err(failed("remove"))?;
    if state_of(&service) != Some(ServiceState::Stopped) {
        service.stop().map_err(failed("stop"))?;
        await_state(&service, &[ServiceState::Stopped]);
    }
    service.delete().map_err(failed("remove"))?;
    console::print("The ringperf service is removed.\n")
}

fn report(state: ServiceState, status: Status) -> windows_service::Result<()> {
    let running = state == ServiceState::Running;
    let status = ServiceStatus {
        service_type: ServiceType::OWN_PROCESS,
        current_state: state,
        controls_accepted: if running {
            ServiceControlAccept::STOP | ServiceControlAccept::SHUTDOWN
        } else {
            ServiceControlAccept::empty()
        },
        exit_code: if status == Status::Success {
            ServiceExitCode::NO_ERROR
        } else {
            ServiceExitCode::ServiceSpecific(status as u32)
        },
        checkpoint: 0,
        wait_hint: Duration::ZERO,
        process_id: None,
    };
    STATUS.get().map_or(Ok(()), |handle| handle.set_service_status(status))
}

pub fn report_ready(_log: Option<&File>) -> Result<(), Failure> {
    report(ServiceState::Running, Status::Success).map_err(failed("start"))
}

/// A service has no standard error.
pub fn send_errors_to(_log: &File) {}

extern "system" fn service_main(_count: u32, _arguments: *mut *mut u16) {
    let cancel = Cancel::new();
    let token = cancel.clone();
    let handler = move |control: ServiceControl| match control {
        ServiceControl::Stop | ServiceControl::Shutdown => {
            token.cancel();
            ServiceControlHandlerResult::NoError
        }
        ServiceControl::Interrogate => ServiceControlHandlerResult::NoError,
        _ => ServiceControlHandlerResult::NotImplemented,
    };
    let (Ok(handle), Some(serve)) = (
        service_control_handler::register(NAME, handler),
        SERVE.lock().unwrap_or_else(PoisonError::into_inner).take(),
    ) else {
        return;
    };
    STATUS.get_or_init(|| handle);
    // A service has no terminal, and nothing more to try if these fail.
    let status = serve(&cancel).unwrap_or_else(|failure| {
        let _ = std::fs::write(FAILURE_FILE, failure.message());
        Status::Failed
    });
    let _ = report(ServiceState::Stopped, status);
}

pub fn run_server(
    serve: impl FnOnce(&Cancel) -> Result<Status, Failure> + Send + 'static,
) -> Result<Status, Failure> {
    if !is_daemon() {
        return serve(&Cancel::new());
    }
    *SERVE.lock().unwrap_or_else(PoisonError::into_inner) = Some(Box::new(serve));
    service_dispatcher::start(NAME, service_main).map(|()| Status::Success).map_err(failed("run"))
}
