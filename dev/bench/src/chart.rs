//! The ratios as an SVG chart, on a logarithmic scale.

pub(crate) struct Bar {
    pub(crate) label: String,
    pub(crate) ratio: f64,
}

const WIDTH: f64 = 860.0;
const LABELS: f64 = 350.0;
const ROW: f64 = 28.0;
const TOP: f64 = 44.0;
const TICKS: [f64; 9] = [0.5, 1.0, 2.0, 5.0, 10.0, 20.0, 50.0, 100.0, 200.0];

fn place(ratio: f64) -> f64 {
    let (least, most) = (0.4_f64, 250.0_f64);
    LABELS + (WIDTH - LABELS - 50.0) * (ratio.clamp(least, most) / least).ln() / (most / least).ln()
}

pub(crate) fn draw(bars: &[Bar]) -> String {
    let bottom = TOP + ROW * bars.len() as f64;
    let mut lines = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{}" font-family="sans-serif" font-size="12">"#,
            bottom + 30.0
        ),
        r#"<rect width="100%" height="100%" fill="white"/>"#.to_owned(),
        r#"<text x="12" y="24" font-size="14">Commits a second, as a ratio to each baseline</text>"#.to_owned(),
    ];
    for tick in TICKS {
        let x = place(tick);
        lines.push(format!(r##"<path d="M{x:.0} {TOP}V{bottom}" stroke="#ddd"/>"##));
        lines.push(format!(
            r#"<text x="{x:.0}" y="{}" text-anchor="middle">{tick}</text>"#,
            bottom + 18.0
        ));
    }
    for (row, Bar { label, ratio }) in bars.iter().enumerate() {
        let (y, end) = (TOP + ROW * row as f64 + ROW / 2.0, place(*ratio));
        lines.extend([
            format!(
                r#"<text x="{}" y="{}" text-anchor="end">{label}</text>"#,
                LABELS - 8.0,
                y + 4.0
            ),
            format!(r##"<path d="M{LABELS} {y}H{end:.0}" stroke="#3b7dd8" stroke-width="16"/>"##),
            format!(r#"<text x="{:.0}" y="{}">{ratio:.2}</text>"#, end + 6.0, y + 4.0),
        ]);
    }
    lines.join("\n") + "\n</svg>\n"
}
