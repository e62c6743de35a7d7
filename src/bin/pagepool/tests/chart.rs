use crate::chart::{Axis, LineChart, Series};

fn draw(axis: fn(&'static str) -> Axis, points: &[(f64, f64)]) -> std::io::Result<String> {
    let chart = LineChart {
        title: "a <b> & c".into(),
        x: axis("across"),
        y: axis("up"),
        series: vec![Series::new("line", points.to_vec())],
    };
    chart.to_svg()
}

#[test]
fn one_point_is_a_chart_and_its_text_is_escaped() {
    for axis in [Axis::linear, Axis::log] {
        let svg = draw(axis, &[(3.0, 7.0)]).unwrap();
        assert!(svg.contains("a &lt;b&gt; &amp; c") && svg.contains("\n3\n"));
    }
}

#[test]
fn points_that_cannot_be_shown_are_left_out() {
    let good = [(1.0, 2.0), (10.0, 30.0)];
    let mixed = [good[1], (0.0, 1.0), (2.0, f64::NAN), good[0]];
    assert_eq!(
        draw(Axis::log, &mixed).unwrap(),
        draw(Axis::log, &good).unwrap()
    );
    assert!(draw(Axis::log, &mixed[1..3]).is_err());
    assert!(draw(Axis::linear, &[(0.0, 0.0)]).is_ok());
}

#[test]
fn the_legend_tells_where_a_hidden_line_is() {
    let line = |name, end| Series::new(name, vec![(1.0, 5.0), (2.0, end)]);
    let chart = LineChart {
        title: String::new(),
        x: Axis::linear("across"),
        y: Axis::linear("up"),
        series: vec![line("a", 10.0), line("b", 9.0), line("c", 9.001)],
    };
    let svg = chart.to_svg().unwrap();
    assert!(svg.contains("\nb\n") && svg.contains("\nc [under b]\n"));
}
