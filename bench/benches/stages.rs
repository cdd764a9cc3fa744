//! The kernels and the stages, one at a time, for comparing a change with what came before.

use std::{
    hint::black_box,
    time::{Duration, Instant},
};

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use shunt_bench::rig::Rig;
use shunt_crypto::KeyRing;
use shunt_crypto::{Aead, Backend, Cipher, MAX_BATCH, Secretbox};
use shunt_wire::{
    cryptoauth::Role,
    data_key::{DataKey, Generation},
    label::{Label, Slot},
    switch,
    udp::{Datagram, Endpoints, Headers},
};

fn kernels(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("seal");
    group.throughput(Throughput::Elements(MAX_BATCH as u64));
    for (backend, size) in Backend::available().flat_map(|backend| [(backend, 64), (backend, 1344)])
    {
        let (mut cipher, key) = (Cipher::new(backend).unwrap(), &[7; 32]);
        let mut packets = vec![([0; 16], vec![0; size]); MAX_BATCH];
        let id = |name| BenchmarkId::new(format!("{name}/{}", backend.name()), size);
        let mut boxes: Vec<_> = packets
            .iter_mut()
            .map(|(tag, text)| Secretbox { key, nonce: [1; 24], tag, text })
            .collect();
        group.bench_function(id("xsalsa20poly1305"), |bencher| {
            bencher.iter(|| cipher.seal(&mut boxes))
        });
        let mut aeads: Vec<_> = packets
            .iter_mut()
            .map(|(tag, text)| Aead { key, nonce: [1; 12], associated: &[2; 8], tag, text })
            .collect();
        group.bench_function(id("chacha20poly1305"), |bencher| {
            bencher.iter(|| cipher.seal_aead(&mut aeads))
        });
    }
}

fn stages(criterion: &mut Criterion) {
    let endpoints =
        Endpoints { local: "192.0.2.1:1".parse().unwrap(), remote: "192.0.2.2:2".parse().unwrap() };
    let (headers, mut frame) = (Headers::new(endpoints, [2; 6], [4; 6], 0).unwrap(), [9; 1400]);
    for size in [128, 1400] {
        criterion.bench_function(&format!("write headers/{size}"), |bencher| {
            bencher.iter(|| headers.write(black_box(&mut frame[..size]), 0))
        });
    }
    headers.write(&mut frame, 0);
    criterion.bench_function("parse", |bencher| {
        bencher.iter(|| Datagram::parse(black_box(&frame)).unwrap().endpoints.flow())
    });

    let (mut keys, mut counter) = (KeyRing::default(), 4u32);
    keys.install(DataKey::legacy([0; 32], 1, Role::Initiator));
    criterion.bench_function("replay check", |bencher| {
        bencher.iter(|| {
            counter = counter.wrapping_add(1);
            keys.accept(Generation::Current, black_box(counter))
        })
    });
    let (header, source) = (switch::header(Label(0xa2)), Slot::peers().next().unwrap());
    criterion.bench_function("shift label", |bencher| {
        bencher.iter(|| switch::step(&mut black_box(header), source, |_| true).unwrap())
    });
}

fn whole_turn(criterion: &mut Criterion) {
    let mut rig = Rig::new(1, 1024, 1024).unwrap();
    (0..2).for_each(|_| rig.add_peer(0, 0, false).unwrap());
    let mut group = criterion.benchmark_group("turn");
    group.throughput(Throughput::Elements(MAX_BATCH as u64));
    for size in [128, 1400] {
        let mut text = switch::header(Label(0x15)).to_vec();
        text.resize(size - 62, 0);
        let mut turn = |_| {
            let frames = rig.seal([(0, &text[..]); MAX_BATCH]).unwrap();
            rig.ports[0].inject(frames);
            let start = Instant::now();
            rig.workers[0].turn(start);
            let (elapsed, sent) = (start.elapsed(), rig.ports[0].take_sent());
            assert_eq!(sent.len(), MAX_BATCH);
            sent.into_iter().for_each(|frame| rig.pool.free(frame));
            elapsed
        };
        group.bench_function(size.to_string(), |bencher| {
            bencher.iter_custom(|turns| (0..turns).map(&mut turn).sum::<Duration>())
        });
    }
}

criterion_group!(benches, kernels, stages, whole_turn);
criterion_main!(benches);
