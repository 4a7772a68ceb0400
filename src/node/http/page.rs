//! The status page. It has no script and loads nothing, and shows no address, table or error, since anybody may ask.

use super::{Subject, unreadiness};
use crate::node::observer::HISTORY_SECONDS;
use crate::node::overview::Line;

const TEMPLATE: &str = include_str!("page.html");
const PLOT_HEIGHT: u64 = 100;

pub fn render(subject: &Subject) -> String {
    let (class, state) = unreadiness(subject).map_or(("good", "takes writes"), |reason| ("bad", reason));
    let Some((node, _)) = subject else { return fill("pgchorus", class, state, "") };
    let (observations, name) = (node.observations(), node.protocol.name_of(node.protocol.this_node()));
    let rows: String = observations.overview.members.iter().map(row).collect();
    let series = |place: usize| observations.rates.iter().map(|rates| rates[place]).collect::<Vec<_>>();
    let body = format!(
        "<table><tr><th>Member<th>Role<th>State<th class=number>Lag, in versions{rows}</table>{}{}",
        plot("Commits", &series(0)),
        plot("Conflicts", &series(1)),
    );
    fill(&escaped(&name), class, state, &body)
}

fn fill(name: &str, class: &str, state: &str, body: &str) -> String {
    format!("{TEMPLATE}<title>{name}: {state}</title><h1>{name} <span class={class}>{state}</span></h1>{body}\n")
}

fn row(line: &Line) -> String {
    let class = if matches!(line.state, "serving" | "witness") { "good" } else { "bad" };
    let (writer, lag) =
        (if line.is_writer { ", writer" } else { "" }, line.lag.map_or("-".into(), |lag| lag.to_string()));
    let (name, Line { role, state, .. }) = (escaped(&line.name), line);
    format!("<tr><td>{name}<td>{role}{writer}<td class={class}>{state}<td class=number>{lag}")
}

/// `counts` has one for each second, with the latest last.
fn plot(title: &str, counts: &[u64]) -> String {
    let (highest, start) = (counts.iter().copied().max().unwrap_or(0), HISTORY_SECONDS - counts.len());
    let point = |(second, count)| format!("{second},{} ", PLOT_HEIGHT - count * PLOT_HEIGHT / highest.max(1));
    let points: String = (start + 1..).zip(counts).map(point).collect();
    let (latest, minutes) = (counts.last().unwrap_or(&0), HISTORY_SECONDS / 60);
    format!(
        "<figure><figcaption><b>{title} a second</b> by this node's clients: {latest} now, {highest} at most</figcaption>\
         <svg role=img aria-label='{title} a second' viewBox='0 -2 {HISTORY_SECONDS} 104' preserveAspectRatio=none>\
         <polyline points='{points}'/></svg><p><span>{minutes} minutes ago</span><span>now</span></figure>"
    )
}

fn escaped(text: &str) -> String {
    text.chars().map(|it| if "<>&\"'".contains(it) { format!("&#{};", u32::from(it)) } else { it.into() }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_stays_text() {
        assert_eq!(escaped("<b x='1'>&"), "&#60;b x=&#39;1&#39;&#62;&#38;");
    }

    #[test]
    fn a_plot_ends_at_the_right_edge_and_fills_its_height() {
        assert!(plot("Commits", &[0, 40, 10]).contains("points='298,100 299,0 300,75 '"));
    }
}
