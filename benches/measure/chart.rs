//! The comparison as an SVG bar chart.

pub fn bars(rows: &[(&str, f64)]) -> String {
    let mut rows = rows.to_vec();
    rows.sort_by(|a, b| a.1.total_cmp(&b.1));
    let longest = rows.last().map_or(1.0, |(_, micros)| *micros);
    let bar = |(index, (name, micros)): (usize, &(&str, f64))| {
        let (y, width) = (44 + 28 * index, 400.0 * micros / longest);
        let colour = if name.starts_with("Tollgate") { "#0b62d6" } else { "#9aa4b1" };
        format!(
            "<text x=\"200\" y=\"{0}\" text-anchor=\"end\">{name}</text>\
             <rect x=\"210\" y=\"{y}\" width=\"{width:.0}\" height=\"20\" rx=\"3\" fill=\"{colour}\"/>\
             <text x=\"{1:.0}\" y=\"{0}\">{micros:.1}</text>\n",
            y + 15,
            218.0 + width,
        )
    };
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"680\" height=\"{}\" font-family=\"sans-serif\" font-size=\"14\" fill=\"#1c2330\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n\
         <text x=\"16\" y=\"26\" font-weight=\"bold\">CPU time per request, µs (less is better)</text>\n{}</svg>\n",
        54 + 28 * rows.len(),
        String::from_iter(rows.iter().enumerate().map(bar)),
    )
}
