//! Every backend, direction and protocol, on each driver.

use super::*;

#[test]
#[ignore = "boots an emulated machine"]
fn each_driver_carries_a_test() {
    Guest::SMALL.run(|| {
        for driver in [Driver::VirtioNet, Driver::E1000e] {
            let pair = Pair::cabled(driver);
            let server = Server::on(&pair.server, RINGPERF3, "");
            let result = json(across(&pair, &server, RINGPERF3, "-n 1M -J").succeeded());
            assert_eq!(count(&result, "end.sum_received.bytes"), 1 << 20);
        }
    });
}
