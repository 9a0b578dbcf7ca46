#let data = json("summary.json")
#set document(title: data.title)
#set page(paper: "a4", margin: 18mm)
#set text(size: 9pt, font: data.fonts)

#let section(part) = {
  block(above: 1.4em, below: 0.5em, text(weight: "bold", size: 1.15em, part.title))
  if part.rows.len() == 0 [None.] else {
    let drawn(first) = table(
      columns: (first,) + (auto,) * (part.columns.len() - 1),
      align: (x, _) => if x < part.labels { left } else { right },
      stroke: (_, y) => (bottom: if y == 0 { 0.6pt } else { 0.2pt + gray }),
      inset: (x: 0.5em, y: 0.35em),
      table.header(..part.columns.map(strong)),
      ..part.rows.flatten(),
    )
    layout(room => {
      let needed = measure(drawn(auto)).width
      if needed <= room.width { drawn(1fr) } else {
        let whole = block(width: needed, drawn(auto))
        scale(room.width / needed * 100%, origin: top + left, reflow: true, whole)
      }
    })
  }
}

#let body = {
  text(size: 2em, weight: "bold", data.title)
  v(0.3em)
  grid(columns: 2, gutter: 0.6em, ..data.facts.map(x => (strong(x.at(0)), x.at(1))).flatten())
  data.sections.map(section).join()
}

// A month in many currencies is set smaller, so that it stays on one page.
#layout(room => {
  let whole = block(width: room.width, breakable: false, body)
  let factor = calc.min(1, room.height / measure(whole).height * 0.99)
  scale(factor * 100%, origin: top + left, reflow: true, whole)
})
