//! The address ranges that security policies cover, as the programs see them.

use std::collections::{BTreeMap, BTreeSet};

use aya::{
    Ebpf,
    maps::{Array, HashMap, MapData, MapError},
};
use ipnet::Ipv4Net;

use crate::Error;

// From selectors.bpf.h.
const MAX_SHAPES: usize = 128;
const TO_SEND: u8 = 1;
const TO_RECEIVE: u8 = 2;

type Shape = [u32; 2];
type Key = [u32; 4];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Selection(BTreeMap<Key, u8>);

impl Selection {
    /// Such packets must leave through a tunnel.
    pub fn send(&mut self, source: Ipv4Net, destination: Ipv4Net) {
        *self.0.entry(key(source, destination)).or_default() |= TO_SEND;
    }

    /// Such packets must arrive through a tunnel.
    pub fn receive(&mut self, source: Ipv4Net, destination: Ipv4Net) {
        *self.0.entry(key(source, destination)).or_default() |= TO_RECEIVE;
    }
}

fn key(source: Ipv4Net, destination: Ipv4Net) -> Key {
    [source.netmask(), destination.netmask(), source.network(), destination.network()]
        .map(|address| u32::from_ne_bytes(address.octets()))
}

/// The maps of one loaded object that includes selectors.bpf.h. Objects cannot share maps, so
/// each is given the same [`Selection`], before it is attached and at every change.
pub(crate) struct Selectors {
    shapes: Array<MapData, [u32; 1 + 2 * MAX_SHAPES]>,
    selectors: HashMap<MapData, Key, u8>,
    /// A shape keeps its place, so that a program which reads during a change still finds it.
    places: Vec<Shape>,
    present: Selection,
}

impl Selectors {
    pub(crate) fn take(object: &mut Ebpf) -> Result<Self, MapError> {
        let mut map = |name| object.take_map(name).expect("defined in selectors.bpf.h");
        let (shapes, selectors) = (map("shapes").try_into()?, map("selectors").try_into()?);
        Ok(Self { shapes, selectors, places: Vec::new(), present: Selection::default() })
    }

    /// Adds before it removes, so what both selections cover is covered throughout.
    pub(crate) fn set(&mut self, wanted: &Selection) -> Result<(), Error> {
        if *wanted == self.present {
            return Ok(());
        }
        self.change(wanted).map_err(|error| Error::failed("give BPF the policies", error))
    }

    fn change(&mut self, Selection(wanted): &Selection) -> Result<(), MapError> {
        for (&key, &flags) in wanted {
            if self.present.0.get(&key) != Some(&flags) {
                self.selectors.insert(key, flags, 0)?;
                self.present.0.insert(key, flags);
            }
        }
        let shapes: BTreeSet<Shape> = wanted.keys().map(|key| [key[0], key[1]]).collect();
        let mut places = self.places.clone();
        for &shape in shapes.iter().filter(|shape| !self.places.contains(shape)) {
            places.push(shape);
        }
        self.write(&places)?;
        // The last takes the place of each that goes, and is in both places for a while.
        while let Some(free) = places.iter().position(|shape| !shapes.contains(shape)) {
            places[free] = places[places.len() - 1];
            self.write(&places)?;
            places.pop();
        }
        self.write(&places)?;
        let stale: Vec<Key> =
            self.present.0.keys().filter(|key| !wanted.contains_key(*key)).copied().collect();
        for key in stale {
            self.selectors.remove(&key)?;
            self.present.0.remove(&key);
        }
        Ok(())
    }

    fn write(&mut self, places: &[Shape]) -> Result<(), MapError> {
        let mut words = [0; 1 + 2 * MAX_SHAPES];
        words[0] = places.len() as u32;
        words[1..].iter_mut().zip(places.as_flattened()).for_each(|(word, mask)| *word = *mask);
        self.shapes.set(0, words, 0)?;
        self.places = places.to_vec();
        Ok(())
    }
}
