// SPDX-License-Identifier: MIT OR Apache-2.0
//! The instruction counts as an SVG bar chart.

use super::ratio::{contests, ratio};
use super::table::whole;
use crate::api::Api;
use crate::results::Results;

const COLOURS: [&str; 3] = ["#d9480f", "#4263a8", "#9aa5b1"];
const WIDTH: usize = 760;
const TOP: usize = 76;
/// Where the bars start, and the length of the longest in a row.
const LEFT: usize = 190;
const LONGEST: f64 = 420.0;
const BAR: usize = 13;
const ROW: usize = 3 * BAR + 12;

fn text(x: usize, y: usize, attributes: &str, text: &str) -> String {
    format!("<text x=\"{x}\" y=\"{y}\"{attributes}>{text}</text>\n")
}

fn bar(x: usize, y: usize, length: usize, api: Api, label: &str) -> String {
    let (height, colour) = (BAR - 2, COLOURS[api as usize]);
    format!(
        "<rect x=\"{x}\" y=\"{y}\" width=\"{length}\" height=\"{height}\" fill=\"{colour}\"/>\n"
    ) + &text(x + length + 5, y + height - 1, " font-size=\"11\"", label)
}

pub fn chart(results: &Results) -> String {
    const END: &str = " text-anchor=\"end\"";

    let title = "Guest instructions per operation (shorter is better; each row has its own scale)";
    let mut body = text(16, 28, " font-weight=\"bold\"", title);
    body += &text(
        WIDTH - 16,
        57,
        &format!("{END} font-size=\"11\""),
        "kevent / the row's peer",
    );
    for api in Api::ALL {
        body += &bar(LEFT + 90 * api as usize, 47, 18, api, api.name());
    }
    let mut y = TOP;
    for (row, figures) in contests(results) {
        let counts = &figures.instructions;
        let bars = Vec::from_iter(
            Api::ALL
                .into_iter()
                .filter_map(|api| Some((api, counts[api]?))),
        );
        let most = bars.iter().map(|&(_, count)| count).fold(1.0, f64::max);
        let middle = y + bars.len() * BAR / 2 + 3;
        body += &text(LEFT - 10, middle, END, row.title);
        for (line, &(api, count)) in bars.iter().enumerate() {
            let length = (count / most * LONGEST).round() as usize;
            body += &bar(LEFT, y + line * BAR, length, api, &whole(count));
        }
        if let Some(ratio) = ratio(results, row) {
            body += &text(WIDTH - 16, middle, END, &format!("{:.2}", ratio.value));
        }
        y += ROW - (3 - bars.len()) * BAR;
    }
    format!(
        "<!-- SPDX-License-Identifier: GPL-2.0 -->\n\
         <svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{y}\" \
         viewBox=\"0 0 {WIDTH} {y}\" font-family=\"sans-serif\" font-size=\"13\" fill=\"#212529\">\n\
         <title>{title}</title>\n\
         <rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n\
         {body}</svg>\n"
    )
}
