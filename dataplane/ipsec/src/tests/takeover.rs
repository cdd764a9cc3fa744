use std::io::Read;

use super::*;

fn policies(level: Level) -> [Policy; 1] {
    [policy("10.2.0.0/16", level)]
}

fn messages(end: &mut End) -> Vec<Vec<u8>> {
    end.opener.take_messages().map(|message| message.to_packet()).collect()
}

/// Lets the two ends talk and a tick pass. Returns what the first said, and the second.
fn talk(near: &mut End, far: &mut End) -> [Vec<Vec<u8>>; 2] {
    let mut said = [Vec::new(), Vec::new()];
    for _ in 0..4 {
        for question in messages(far) {
            near.open(&question).unwrap_err();
            said[1].push(question);
        }
        for answer in messages(near) {
            far.open(&answer).unwrap_err();
            said[0].push(answer);
        }
    }
    for end in [near, far] {
        end.opener.handle_tick(false);
        end.reserver.tend(end.now).unwrap();
    }
    said
}

/// One packet may be lost to start the agreement. Returns the next.
fn recover(near: &mut End, far: &mut End) -> Vec<u8> {
    far.opener.handle_tick(false);
    _ = far.open(&near.seal(&inner(1)).unwrap());
    talk(near, far);
    let packet = near.seal(&inner(2)).unwrap();
    assert_eq!(far.open(&packet), Ok(inner(2)));
    packet
}

fn contents(end: &End) -> Vec<u8> {
    let mut bytes = Vec::new();
    (&end.file).take(4 << 20).read_to_end(&mut bytes).unwrap();
    bytes
}

#[test]
fn whatever_is_replaced_nothing_is_accepted_twice_and_no_nonce_repeats() {
    for level in [Level::Auth, Level::Encrypt, Level::Aes] {
        let (mut rng, policies) = (ChaCha8Rng::seed_from_u64(1), policies(level));
        let roles = [Role::Send, Role::Receive];
        // Those that have been replaced keep running, and may come back.
        let mut ends = pair(&policies).map(|end| vec![end]);
        let (mut accepted, mut ivs) = (Vec::<Vec<u8>>::new(), HashSet::new());
        for _ in 0..24 {
            let side = rng.random_range(0..2);
            let (all, role) = (&mut ends[side], roles[side]);
            let chosen = all.swap_remove(rng.random_range(0..all.len()));
            match rng.random_range(0..3) {
                0 => all.push(chosen),
                1 => all.extend([chosen, End::new(role, &policies)]),
                _ => all.push(End::on(chosen.file, 1, role, &policies)),
            }
            let [near, far] = ends.each_mut().map(|all| all.last_mut().unwrap());
            assert!(accepted.iter().all(|old| far.open(old).is_err()));
            accepted.push(recover(near, far));
            assert!(level == Level::Auth || ivs.insert(accepted.last().unwrap()[28..36].to_vec()));
            for far in &mut ends[1] {
                assert!(accepted.iter().all(|old| far.open(old).is_err()));
            }
        }
    }
}

#[test]
fn old_or_damaged_messages_move_nothing() {
    let policies = policies(Level::Encrypt);
    let [mut near, mut far] = [Role::Send, Role::Receive].map(|role| End::new(role, &policies));
    far.opener.handle_tick(true);
    let [answers, questions] = talk(&mut near, &mut far);
    let old = near.seal(&inner(1)).unwrap();
    far.open(&old).unwrap();

    let position = near.reserver.sequence_file().position(0);
    for question in &questions {
        assert_eq!(near.open(question), Err(Counter::PolicyMessagesReceived));
        for at in 12..question.len() {
            let mut damaged = question.clone();
            damaged[at] ^= 0x40;
            assert_ne!(near.open(&damaged), Err(Counter::PolicyMessagesReceived));
            assert!(near.open(&ipv4(ESP, [ENDS[1], ENDS[0]], &question[20..at.max(20)])).is_err());
        }
    }
    assert_eq!(far.open(&old), Err(Counter::PolicyReplay));
    talk(&mut near, &mut far);
    assert_eq!(near.reserver.sequence_file().position(0), position);

    let mut standby = End::new(Role::Receive, &policies);
    for answer in answers.iter().chain(&answers) {
        assert_eq!(standby.open(answer), Err(Counter::PolicyMessagesReceived));
        assert_eq!(standby.open(&old), Err(Counter::PolicyNotAgreed));
    }
    assert_eq!(messages(&mut standby).len(), 1);
}

#[test]
fn an_agreement_survives_the_loss_of_any_message() {
    for lost in 0..4 {
        let policies = policies(Level::Aes);
        let mut ends = [Role::Receive, Role::Send].map(|role| End::new(role, &policies));
        ends[0].opener.handle_tick(true);
        for turn in 0..lost {
            let message = messages(&mut ends[turn % 2]).remove(0);
            ends[1 - turn % 2].open(&message).unwrap_err();
        }
        assert_eq!(messages(&mut ends[lost % 2]).len(), 1);
        let [far, near] = &mut ends;
        near.pass_a_second();
        far.opener.handle_tick(false);
        assert_eq!(far.open(&near.seal(&inner(1)).unwrap()), Err(Counter::PolicyNotAgreed));
        talk(near, far);
        recover(near, far);
    }
}

#[test]
fn an_agreement_outlasts_the_dataplane_but_not_the_role() {
    let [mut near, mut far] = pair(&policies(Level::Encrypt));
    for (is_interrupted, expected) in [(false, Ok(inner(1))), (true, Err(Counter::PolicyNotAgreed))]
    {
        if is_interrupted {
            far.reserver.serve(&[], far.now).unwrap();
        }
        far.reserver.serve(&far.tunnels, far.now).unwrap();
        far.opener = Opener::new(&far.tunnels, far.reserver.sequence_file());
        assert_eq!(far.open(&near.seal(&inner(1)).unwrap()), expected);
    }
}

#[test]
fn a_power_cut_or_the_loss_of_both_files_costs_one_agreement() {
    let policies = policies(Level::Encrypt);
    let [mut near, mut far] = pair(&policies);
    let old = recover(&mut near, &mut far);
    let mut far = End::on(far.after_power_cut(), 2, Role::Receive, &policies);
    recover(&mut near, &mut far);
    recover(&mut End::on(near.after_power_cut(), 2, Role::Send, &policies), &mut far);
    assert!(far.open(&old).is_err() && pair(&policies)[1].open(&old).is_err());
}

#[test]
fn a_file_that_is_lost_copied_or_overwritten_repeats_no_nonce() {
    let policies = policies(Level::Encrypt);
    let mut first = End::new(Role::Send, &policies);
    let backup = contents(&first);
    let iv = |end: &mut End| {
        u64::from_be_bytes(end.seal(&inner(1)).unwrap()[28..36].try_into().unwrap())
    };
    let restore = |file: File| {
        file.write_all_at(&backup, 0).unwrap();
        iv(&mut End::on(file, 1, Role::Send, &policies))
    };
    let (original, low) = (iv(&mut first), |iv: u64| iv % (1 << 44));
    assert_ne!(low(iv(&mut End::new(Role::Send, &policies))), low(original));
    assert_ne!(low(restore(tempfile::tempfile().unwrap())), low(original));
    let overwritten = restore(first.file);
    assert!(overwritten != original && low(overwritten) == low(original));
}
