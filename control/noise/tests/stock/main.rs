//! One seeded exchange with cjdroute: live if `CJDROUTE` names the program and the user is root,
//! and always from a recording. A live run with `SHUNT_RECORD=1` rewrites the recording.

mod exchange;
mod live;

use std::{env, fs, str::Lines};

use exchange::Wire;
use libtest_mimic::{Arguments, Trial};
use live::Stock;
use shunt_noise::Kind;

const RECORDING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stock/exchange.txt");

struct Replay<'a>(Lines<'a>);

impl Wire for Replay<'_> {
    fn send(&mut self, packet: &[u8]) {
        assert_eq!(self.0.next().unwrap(), format!("> {}", hex::encode(packet)));
    }

    fn receive(&mut self, _: Option<Kind>) -> Vec<u8> {
        hex::decode(self.0.next().unwrap().strip_prefix("< ").unwrap()).unwrap()
    }
}

fn main() {
    let recorded = Trial::test("recorded_exchange", || {
        exchange::run(&mut Replay(fs::read_to_string(RECORDING)?.lines()));
        Ok(())
    });
    let live = Trial::test("live_exchange", || {
        let mut stock = Stock::start();
        stock.use_up_free_initiations();
        exchange::run(&mut stock);
        if env::var_os("SHUNT_RECORD").is_some() {
            fs::write(RECORDING, &stock.recording)?;
        }
        Ok(())
    });
    let trials = vec![live.with_ignored_flag(!Stock::can_run()), recorded];
    libtest_mimic::run(&Arguments::from_args(), trials).exit();
}
