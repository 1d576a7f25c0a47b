//! A report as one SVG: for each section, a panel of bars for its first column.
//!
//! A bar is the median and its whisker spans the rounds. Every scale is linear and starts at zero.

use super::{Report, Row, Section};

const WIDTH: f64 = 920.0;
const MARGIN: f64 = 24.0;
/// Where the bars begin, and the length of the longest.
const AXIS: f64 = 400.0;
const SPAN: f64 = 440.0;
const ROW: f64 = 18.0;
const CASE_GAP: f64 = 9.0;

impl Report {
    /// Draws the report.
    pub fn chart(&self) -> String {
        let mut canvas = Canvas { elements: Vec::new(), y: MARGIN + 10.0 };
        canvas.text(MARGIN, "font-size='18' font-weight='bold'", "pith bench");
        canvas.y += ROW;
        let caption = format!("{}. Bars are medians; whiskers span the rounds.", self.machine);
        canvas.text(MARGIN, "fill='#57606a'", &caption);
        self.sections.iter().for_each(|section| canvas.panel(section));
        let (height, body) = (canvas.y + MARGIN, canvas.elements.join("\n"));
        format!(
            "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{height}' \
             viewBox='0 0 {WIDTH} {height}' font-family='sans-serif' font-size='12' \
             fill='#1f2328'>\n<rect width='100%' height='100%' fill='white'/>\n{body}\n</svg>\n"
        )
    }
}

struct Canvas {
    elements: Vec<String>,
    /// The baseline of the line being drawn.
    y: f64,
}

impl Canvas {
    fn panel(&mut self, section: &Section) {
        let Some(column) = section.columns.first() else { return };
        let rows: Vec<_> = section.rows.iter().filter(|row| !row.values[0].0.is_empty()).collect();
        let longest = rows.iter().filter_map(|row| row.values[0].max()).fold(0.0, f64::max);
        if longest <= 0.0 {
            return;
        }
        self.y += 2.0 * ROW;
        self.text(MARGIN, "font-size='14' font-weight='bold'", &section.title);
        self.text(WIDTH - MARGIN, "fill='#57606a' text-anchor='end'", column.name);
        self.line(MARGIN, WIDTH - MARGIN, self.y + 6.0, "#d0d7de");
        for case in rows.chunk_by(|a, b| a.case == b.case) {
            self.y += CASE_GAP;
            for (index, row) in case.iter().enumerate() {
                self.y += ROW;
                if index == 0 {
                    self.text(MARGIN, "", &row.case);
                }
                self.bar(row, SPAN / longest, column.decimals);
            }
        }
    }

    fn bar(&mut self, row: &Row, scale: f64, decimals: usize) {
        let sample = &row.values[0];
        let [median, min, max] =
            [sample.median(), sample.min(), sample.max()].map(Option::unwrap_or_default);
        let colour = match &row.subject {
            subject if subject.contains("offload") => "#54aeff",
            subject if subject.starts_with("pith") => "#0969da",
            _ => "#afb8c1",
        };
        self.text(AXIS - 8.0, "text-anchor='end'", &row.subject);
        let (top, length) = (self.y - 11.0, median * scale);
        self.elements.push(format!(
            "<rect class='bar' x='{AXIS}' y='{top}' width='{length:.1}' height='14' fill='{colour}'/>"
        ));
        self.line(AXIS + min * scale, AXIS + max * scale, self.y - 4.0, "#1f2328");
        self.text(AXIS + max * scale + 6.0, "", &format!("{median:.decimals$}"));
    }

    fn line(&mut self, from: f64, to: f64, y: f64, colour: &str) {
        self.elements.push(format!("<path d='M{from:.1} {y}H{to:.1}' stroke='{colour}'/>"));
    }

    fn text(&mut self, x: f64, attributes: &str, text: &str) {
        let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
        self.elements.push(format!("<text x='{x:.1}' y='{}' {attributes}>{text}</text>", self.y));
    }
}
