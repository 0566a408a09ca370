//! Random changes to an input.

use fastrand::Rng;

/// Numbers at which lengths and counts overflow, or change their encoding.
const EDGES: [u64; 8] = [0, 1, 0x7f, 0x80, 0xffff, 1 << 31, (1 << 32) - 1, u64::MAX];

/// One of `seeds`, with a few changes.
pub fn any_of(seeds: &[Vec<u8>], random: &mut Rng) -> Vec<u8> {
    let mut input = random.choice(seeds).unwrap().clone();
    for _ in 0..random.usize(1..=3) {
        let donor = random.choice(seeds).unwrap();
        change(&mut input, donor, random);
    }
    input
}

fn change(input: &mut Vec<u8>, donor: &[u8], random: &mut Rng) {
    let mut span = |len: usize| {
        let start = random.usize(..=len);
        start..len.min(start + random.usize(1..=16))
    };
    let (here, there) = (span(input.len()), span(donor.len()));
    let overwrite = |place: &mut [u8], bytes: &[u8]| {
        let pairs = place.iter_mut().zip(bytes);
        pairs.for_each(|(to, from)| *to = *from);
    };
    match random.u8(..11) {
        0..3 => (input[here].iter_mut().take(1)).for_each(|byte| *byte ^= 1 << random.u8(..8)),
        3 | 4 => overwrite(&mut input[here], &[random.u8(..)]),
        5 => overwrite(
            &mut input[here],
            &random.choice(EDGES).unwrap().to_le_bytes(),
        ),
        6 => overwrite(&mut input[here], &donor[there]),
        7 => drop(input.splice(here.start..here.start, donor[there].iter().copied())),
        8 => drop(input.drain(here)),
        9 => {
            let digit = input[here.start..]
                .iter_mut()
                .find(|it| it.is_ascii_digit());
            digit
                .into_iter()
                .for_each(|it| *it = random.u8(b'0'..=b'9'));
        }
        _ => input.truncate(here.start),
    }
}
