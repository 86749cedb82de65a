//! The comparison as an SVG bar chart.

const ROW: usize = 20;

/// A group of bars for each workload, all to one scale.
pub fn bars(groups: &[(&str, Vec<(&str, f64)>)]) -> String {
    let longest =
        groups.iter().flat_map(|(_, bars)| bars).map(|(_, micros)| *micros).fold(1.0, f64::max);
    let (mut shapes, mut y) = (String::new(), 30);
    for (workload, bars) in groups {
        y += ROW + 8;
        shapes += &format!("<text x=\"16\" y=\"{y}\" font-weight=\"bold\">{workload}</text>\n");
        for (name, micros) in bars {
            y += ROW;
            let width = 500.0 * micros / longest;
            let colour = if *name == "Tollgate" { "#0b62d6" } else { "#9aa4b1" };
            shapes += &format!(
                "<text x=\"90\" y=\"{y}\" text-anchor=\"end\">{name}</text>\
                 <rect x=\"100\" y=\"{}\" width=\"{width:.0}\" height=\"15\" rx=\"3\" fill=\"{colour}\"/>\
                 <text x=\"{:.0}\" y=\"{y}\">{micros:.1}</text>\n",
                y - 12,
                108.0 + width,
            );
        }
    }
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"680\" height=\"{}\" font-family=\"sans-serif\" font-size=\"14\" fill=\"#1c2330\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n\
         <text x=\"16\" y=\"26\" font-size=\"16\">CPU time per request, µs (less is better)</text>\n{shapes}</svg>\n",
        y + ROW,
    )
}
