use std::time::Duration;

use serde_json::json;

use super::*;

const HOSTILE: &str = r#"</svg></pre><script>alert("&'")</script>"#;

fn figure(text: &str, y: Axis, points: &[(f64, f64)]) -> Figure {
    let line = || Line::new(text, Hue::Teal, points.iter().copied()).drawn(Stroke::Filled);
    let mark = Mark {
        x: 1.0,
        label: text.into(),
        injected: true,
    };
    Figure {
        title: text.into(),
        caption: text.into(),
        x: Axis::linear("seconds"),
        y,
        panels: vec![Panel {
            marks: vec![mark],
            ..Panel::new(text, [line(), line()])
        }],
    }
}

fn report_with(text: &'static str) -> Report {
    let machine = Machine {
        processor: text.into(),
        ..Machine::default()
    };
    let mut report = Report::new(text, machine);
    (report.title, report.method, report.command) = (text, text.into(), text.into());
    report.failures.push(text.into());
    report.notes.push(text.into());
    report.judge(text, Some((true, text.into())));
    report.table(text, text, [Row::default().text(text, text)]);
    let points = [(0.0, 1.0), (2.0, 3.0)];
    report.figures.push(figure(text, Axis::log(text), &points));
    report.settings.push(Settings {
        of: text.into(),
        toml: text.into(),
    });
    report
}

#[test]
fn text_adds_no_markup_anywhere() {
    let renderings = |text| {
        let report = report_with(text);
        [html::page(&report), svg::standalone(&report.figures[0])].map(Result::unwrap)
    };
    for (hostile, plain) in renderings(HOSTILE).iter().zip(renderings("harmless")) {
        for sign in ['<', '>', '"', '\''] {
            assert_eq!(hostile.matches(sign).count(), plain.matches(sign).count());
        }
        let shown = hostile.matches("alert(").count();
        assert_eq!(shown, plain.matches("harmless").count());
        assert!(shown >= 7, "{hostile}");
    }
}

#[test]
fn any_points_can_be_drawn() {
    let awkward: [&[_]; 5] = [
        &[],
        &[(0.0, 0.0)],
        &[(1.0, f64::NAN), (2.0, f64::INFINITY)],
        &[(1.0, 1.0), (1.0, 1.0)],
        &[(-3.0, -1.0), (5.0, 1e12)],
    ];
    let linear = Axis::linear("y");
    for points in awkward {
        for y in [linear, Axis::log("y"), linear.up_to(0.0)] {
            let drawing = svg::inline(&figure("plain", y, points)).unwrap();
            assert!(drawing.trim_end().ends_with("</svg>"));
            assert!(!drawing.contains("NaN") && !drawing.contains("2147483647"));
        }
    }
}

#[test]
fn a_row_is_numbers_in_json_and_words_for_people() {
    let row = Row::default().time("p99.9", Duration::from_micros(1500));
    let row = row.bytes("re-election lag", 2_000_000).rate("mean", None);
    let expected = json!({"p999_ms": 1.5, "re_election_lag_bytes": 2_000_000, "mean_per_s": null});
    assert_eq!(json!(row), expected);
    let words = "p99.9 1.50 ms; re-election lag 2.0 MB; mean –";
    assert_eq!(row.to_string(), words);
}
