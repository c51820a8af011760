use std::fs;

use crate::diff::SCHEMES;
use crate::fixture::{Report, Scratch};

fn lines(elements: impl IntoIterator<Item = u64>) -> String {
    elements
        .into_iter()
        .map(|element| format!("{element}\n"))
        .collect()
}

#[test]
fn every_scheme_gives_its_elements_back_in_order() {
    let scratch = Scratch::new();
    for (scheme, raw) in SCHEMES
        .into_iter()
        .flat_map(|scheme| [(scheme, ""), (scheme, "--raw")])
    {
        let flags = format!("--scheme {scheme} --capacity 5 {raw}");
        let sketch = scratch
            .feed(
                &format!("sketch encode {flags}"),
                lines([u64::MAX, 9, 70, 1, 9]),
            )
            .ends(0);
        let decoded = scratch
            .feed(&format!("sketch decode {flags}"), sketch)
            .ends(0);
        assert_eq!(decoded, lines([1, 70, u64::MAX]), "{flags}");
    }
}

#[test]
fn the_difference_of_two_overfull_sketches_decodes_and_each_alone_is_refused() {
    let scratch = Scratch::new();
    for scheme in SCHEMES {
        let flags = format!("--scheme {scheme} --capacity 4");
        for (name, set) in [("ours", 1..3000), ("theirs", 3..3001)] {
            let sketch = scratch
                .feed(&format!("sketch encode {flags}"), lines(set))
                .ends(0);
            fs::write(scratch.path(name), sketch).unwrap();
        }
        scratch
            .run(&format!("sketch decode {flags} ours"))
            .is_trouble("too many differences");
        let Report { lines, .. } =
            scratch.json(&format!("sketch decode {flags} ours --minus theirs"), 0);
        assert_eq!(
            lines
                .iter()
                .map(|line| &line["element"])
                .collect::<Vec<_>>(),
            ["1", "2", "3000"]
        );
        if matches!(scheme, "iblt" | "signed") {
            assert_eq!(
                lines.iter().map(|line| &line["side"]).collect::<Vec<_>>(),
                ["left", "left", "right"]
            );
        }
    }
}

#[test]
fn raw_bch_is_the_odd_power_sums_packed_as_minisketch_packs_them() {
    let scratch = Scratch::new();
    // Modulo x^4 + x + 1, the sums of the first, third and fifth powers are 13, 15 and 7.
    let small = scratch.feed(
        "sketch encode --scheme bch --capacity 3 --bits 4 --raw",
        lines([1, 6, 10]),
    );
    assert_eq!(small.ends(0), "fd07\n");
    // Modulo x^64 + x^4 + x^3 + x + 1, the cube of x^22 is x^6 + x^5 + x^3 + x^2.
    let wide = scratch.feed(
        "sketch encode --scheme bch --capacity 2 --raw",
        lines([1 << 22]),
    );
    assert_eq!(wide.ends(0), "00004000000000006c00000000000000\n");
}

#[test]
fn text_is_read_however_it_was_saved() {
    let scratch = Scratch::new();
    let utf16 = |text: &str| {
        text.encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>()
    };
    let flags = "--capacity 3 --bits 4 --raw";
    for input in [
        "\u{feff}1\r\n\r\n 6\t\r\n010".into(),
        "1\r6\r10\r".into(),
        utf16("\u{feff}1\r\n6\r\n10\r\n"),
        b"\xfe\xff\x001\0\n\x006\0\n\x001\x000".to_vec(),
    ] {
        assert_eq!(
            scratch
                .feed(&format!("sketch encode {flags}"), input)
                .ends(0),
            "fd07\n"
        );
    }
    for input in [
        "\u{feff}\r\nFD07\r\n\r\n".into(),
        "Fd\n0 7".into(),
        utf16("\u{feff}fd07"),
    ] {
        assert_eq!(
            scratch
                .feed(&format!("sketch decode {flags}"), input)
                .ends(0),
            "1\n6\n10\n"
        );
    }
    assert_eq!(
        scratch.feed(&format!("sketch encode {flags}"), "").ends(0),
        "0000\n"
    );
}

#[test]
fn what_cannot_be_read_is_refused_by_its_line() {
    let scratch = Scratch::new();
    let long = "1".repeat(5000);
    for (input, words) in [
        ("1\r\n\r\nseven\r\n", "line 3: \"seven\" is not an element"),
        ("1\n-2\n", "line 2: \"-2\""),
        ("1,024\n", "line 1: \"1,024\""),
        ("5\n0\n", "line 2: zero is not an element"),
        ("256\n", "line 1: element 256 is wider than 8 bits"),
        ("18446744073709551616\n", "wider than 64 bits"),
        ("1\0\n\0", "line 1: it has a zero byte"),
        (&long, "line 1: it is over 4096 characters"),
    ] {
        scratch
            .feed("sketch encode --capacity 2 --bits 8", input)
            .is_trouble(words);
    }

    let encode = |flags: &str| {
        scratch
            .feed(&format!("sketch encode {flags}"), "7\n")
            .ends(0)
    };
    let (sound, raw) = (encode("--capacity 2"), encode("--capacity 2 --raw"));
    for (flags, input, words) in [
        (
            "--capacity 2",
            "\n00\n0g\n",
            "line 3: \"g\" is not a hex digit",
        ),
        ("--capacity 2", "", "is empty"),
        ("--capacity 2", &sound[..41], "odd number"),
        ("--capacity 2", &sound[..40], "cut short"),
        ("--capacity 3", &sound, "differ in capacity (3 and 2)"),
        ("--capacity 2 --scheme xor", &sound, "differ in scheme"),
        ("--capacity 2 --raw", &sound, "leave --raw out"),
        ("--capacity 2", &raw, "pass --raw"),
        ("--capacity 3 --raw", &raw, "16 bytes"),
        ("--capacity 2 --scheme rsa", &sound, "unknown scheme"),
        ("--capacity 0", &sound, "capacity"),
        ("--capacity 2 --bits 65", &sound, "bits"),
        ("--capacity 10000000 --scheme iblt", &sound, "capacity"),
    ] {
        scratch
            .feed(&format!("sketch decode {flags}"), input)
            .is_trouble(words);
    }
}
