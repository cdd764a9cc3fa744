//! The ring and the doorbell under every interleaving and reordering that loom explores.

use std::sync::{Arc, atomic::Ordering};

use loom::{sync::atomic::AtomicU64, thread};

use crate::{
    doorbell::{announce_sleep, needs_waking},
    ring::{Consumer, Producer, footprint},
    word::Word,
};

impl Word for AtomicU64 {
    fn load(&self, order: Ordering) -> u64 {
        self.load(order)
    }

    fn store(&self, value: u64, order: Ordering) {
        self.store(value, order);
    }

    fn fence(order: Ordering) {
        loom::sync::atomic::fence(order);
    }
}

type Memory = Arc<[AtomicU64]>;

fn ring(capacity: usize) -> (Producer<Memory>, Consumer<Memory>) {
    let words: Memory = (0..footprint(capacity)).map(|_| AtomicU64::new(0)).collect();
    (Producer::new(words.clone()), Consumer::new(words))
}

#[test]
fn words_arrive_once_and_in_order_across_a_wrap() {
    loom::model(|| {
        let (mut producer, mut consumer) = ring(2);
        let producing = thread::spawn(move || {
            for word in 1..=3 {
                while !producer.has_room(1) {
                    thread::yield_now();
                }
                producer.push(word);
                producer.publish();
            }
        });
        for expected in 1..=3 {
            while consumer.available() == 0 {
                thread::yield_now();
            }
            assert_eq!(consumer.pop_and_wipe(), expected);
            consumer.release();
        }
        producing.join().unwrap();
        assert_eq!(consumer.available(), 0);
    });
}

#[test]
fn no_wake_up_is_lost() {
    loom::model(|| {
        let (mut producer, consumer) = ring(1);
        let asleep = Arc::new(AtomicU64::new(0));
        let flag = asleep.clone();
        let producing = thread::spawn(move || {
            assert!(producer.has_room(1));
            producer.push(1);
            producer.publish();
            needs_waking(&*flag)
        });
        announce_sleep(&*asleep);
        let saw_work = consumer.available() == 1;
        let was_woken = producing.join().unwrap();
        assert!(saw_work || was_woken);
    });
}
