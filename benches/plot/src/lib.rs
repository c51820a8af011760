//! Line plots as SVG, for the benchmarks.

#![allow(missing_docs)]

use std::fmt;

const WIDTH: f64 = 640.0;
const HEIGHT: f64 = 360.0;
const LEFT: f64 = 80.0;
const RIGHT: f64 = WIDTH - 140.0;
const TOP: f64 = 45.0;
const BOTTOM: f64 = HEIGHT - 55.0;
/// These stay apart for colour-blind readers.
const COLOURS: [&str; 3] = ["#0072b2", "#d55e00", "#009e73"];

pub struct Curve {
    pub label: String,
    /// In ascending order of x.
    pub points: Vec<(f64, f64)>,
}

impl Curve {
    /// The x at which it first passes through one half.
    pub fn midpoint(&self) -> Option<f64> {
        self.points.windows(2).find_map(|pair| {
            let [(x0, y0), (x1, y1)] = [pair[0], pair[1]];
            ((y0 < 0.5) != (y1 < 0.5)).then(|| x0 + (x1 - x0) * (0.5 - y0) / (y1 - y0))
        })
    }
}

/// It runs from its first tick to its last.
pub struct Axis {
    label: &'static str,
    ticks: Vec<(f64, String)>,
}

impl Axis {
    pub fn new(label: &'static str, ticks: &[f64], show: impl Fn(f64) -> String) -> Self {
        let ticks = ticks.iter().map(|&tick| (tick, show(tick))).collect();
        Self { label, ticks }
    }

    pub fn shares(label: &'static str) -> Self {
        Self::new(label, &[0.0, 0.25, 0.5, 0.75, 1.0], |share| {
            format!("{}%", share * 100.0)
        })
    }

    fn place(&self, value: f64, from: f64, to: f64) -> f64 {
        let (first, last) = (self.ticks[0].0, self.ticks[self.ticks.len() - 1].0);
        (from + (to - from) * (value - first) / (last - first)).round()
    }
}

pub struct Plot {
    pub title: String,
    pub x: Axis,
    pub y: Axis,
    pub curves: Vec<Curve>,
    /// Where the paper puts a threshold.
    pub threshold: Option<f64>,
}

fn text(f: &mut fmt::Formatter<'_>, (x, y): (f64, f64), style: &str, text: &str) -> fmt::Result {
    writeln!(f, r#"<text x="{x}" y="{y}" {style}>{text}</text>"#)
}

impl fmt::Display for Plot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const CENTRED: &str = r#"text-anchor="middle""#;
        let across = |value| self.x.place(value, LEFT, RIGHT);
        let up = |value| self.y.place(value, BOTTOM, TOP);
        writeln!(
            f,
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{HEIGHT}" viewBox="0 0 {WIDTH} {HEIGHT}" font-family="sans-serif" font-size="13">"#
        )?;
        writeln!(
            f,
            r#"<rect width="{WIDTH}" height="{HEIGHT}" fill="white"/>"#
        )?;
        text(f, (LEFT, 25.0), r#"font-weight="bold""#, &self.title)?;

        for (tick, label) in &self.x.ticks {
            let x = across(*tick);
            writeln!(f, r#"<path d="M{x} {TOP}V{BOTTOM}" stroke="gainsboro"/>"#)?;
            text(f, (x, BOTTOM + 20.0), CENTRED, label)?;
        }
        for (tick, label) in &self.y.ticks {
            let y = up(*tick);
            writeln!(f, r#"<path d="M{LEFT} {y}H{RIGHT}" stroke="gainsboro"/>"#)?;
            text(f, (LEFT - 8.0, y + 4.0), r#"text-anchor="end""#, label)?;
        }
        text(
            f,
            ((LEFT + RIGHT) / 2.0, HEIGHT - 12.0),
            CENTRED,
            self.x.label,
        )?;
        let upright = format!(r#"{CENTRED} transform="rotate(-90)""#);
        text(f, (-(TOP + BOTTOM) / 2.0, 22.0), &upright, self.y.label)?;

        let legend = |row: usize| (RIGHT + 15.0, TOP + 15.0 + 22.0 * row as f64);
        if let Some(threshold) = self.threshold {
            let x = across(threshold);
            writeln!(
                f,
                r#"<path d="M{x} {TOP}V{BOTTOM}" stroke="black" stroke-dasharray="4"/>"#
            )?;
            text(
                f,
                legend(self.curves.len()),
                "",
                &format!("dashed: {threshold}"),
            )?;
        }
        for (row, (curve, colour)) in self.curves.iter().zip(COLOURS).enumerate() {
            let mut line = Vec::new();
            for (x, y) in curve.points.iter().map(|&(x, y)| (across(x), up(y))) {
                writeln!(f, r#"<circle cx="{x}" cy="{y}" r="3" fill="{colour}"/>"#)?;
                line.push(format!("{x},{y}"));
            }
            let line = line.join(" ");
            writeln!(
                f,
                r#"<polyline points="{line}" fill="none" stroke="{colour}" stroke-width="2"/>"#
            )?;
            text(f, legend(row), &format!(r#"fill="{colour}""#), &curve.label)?;
        }
        writeln!(f, "</svg>")
    }
}
