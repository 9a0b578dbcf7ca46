// The one template. Users' text arrives as JSON strings, which typst never reads as markup.
#let note = json("note.json")
#let labels = note.labels

#let ink = rgb("#1b2430")
#let muted = rgb("#5c6675")
#let accent = rgb("#1f3a5f")
#let tint = rgb("#f1f4f8")
#let hairline = 0.5pt + rgb("#d5dae1")
#let full-title = (note.title, note.number).join(" ").trim()

#set document(
  title: full-title,
  author: if note.issuer == "" { () } else { note.issuer },
  date: datetime(year: note.day.at(0), month: note.day.at(1), day: note.day.at(2)),
)
#set text(font: note.fonts, size: 9.5pt, fill: ink, lang: note.language, hyphenate: false)
#set par(leading: 0.6em, spacing: 0.6em)
#set block(spacing: 0pt)

// Users' text. A run that is wider than its column may wrap anywhere, and text that starts in a
// right-to-left script is ordered that way.
#let long-run = regex("[!-~\p{Latin}\p{Greek}\p{Cyrillic}]{10,}")
#let right-to-left = regex("^[^\p{L}]*[\p{Arabic}\p{Hebrew}]")
// No letter is wider, so only runs that could be too long have to be measured.
#let widest-letter = 5.5mm
#let own(given, width: 165mm) = {
  if given.contains(right-to-left) { given = "\u{2067}" + given + "\u{2069}" }
  let done = 0
  for run in given.matches(long-run).filter(run => run.text.len() * widest-letter > width) {
    text(given.slice(done, run.start))
    context if run.text.len() < 200 and measure(run.text).width <= width { run.text } else {
      // An empty box adds nothing to text that is copied, but many of them take much memory.
      let gap = if run.text.len() < 80 { box() } else { "\u{200b}" }
      run.text.clusters().chunks(4).map(part => part.join()).join(gap)
    }
    done = run.end
  }
  text(given.slice(done))
}
// For a column whose width is known only once it is laid out.
#let fitted(texts, body) = if texts.any(given => given.contains(long-run)) {
  layout(size => body(size.width))
} else { body(0mm) }
#let caption(label) = text(size: 7pt, weight: "bold", fill: muted, tracking: 0.05em, upper(label))
#let small(body) = text(size: 8pt, fill: muted, body)
#let captioned(label, body) = stack(spacing: 7pt, caption(label), body)

#let side = 20mm
#let pad = 7pt
#let footer-text = text(size: 7.5pt, fill: muted, own(note.footer, width: 140mm))
#let page-count = context {
  let pages = counter(page).final().first()
  labels.page.replace("{page}", str(here().page())).replace("{pages}", str(pages))
}
#let footer = {
  line(length: 100%, stroke: hairline)
  v(7pt)
  grid(columns: (1fr, 28mm), footer-text, align(right, text(size: 7.5pt, fill: muted, page-count)))
}

// The bottom margin grows with the footer.
#show: body => context {
  let footer-height = measure(footer-text, width: 210mm - 2 * side - 28mm).height
  set page(
    paper: note.paper,
    margin: (x: side, top: 22mm, bottom: 24mm + calc.min(footer-height, 90mm)),
    header: context if here().page() > 1 {
      small(grid(columns: (1fr, auto), own(note.issuer, width: 90mm), own(full-title, width: 70mm)))
    },
    footer: footer,
    footer-descent: 7mm,
    background: {
      place(top, rect(width: 100%, height: 3mm, fill: accent))
      if note.stamp != "" {
        rotate(-35deg, text(size: 72pt, weight: "bold", fill: luma(238), upper(note.stamp)))
      }
    },
  )
  body
}

#if note.attachment != none {
  let is-xml = note.attachment.ends-with(".xml")
  pdf.attach(
    note.attachment,
    read("attachment", encoding: none).slice(64),
    relationship: if is-xml { "alternative" } else { "supplement" },
    mime-type: if note.is_factur_x { "text/xml" } else if is-xml { "application/xml" } else { "text/plain" },
    description: if note.is_factur_x { "Factur-X" } else if is-xml { "EN 16931 e-invoice (UBL 2.1)" } else { full-title },
  )
}

#grid(
  columns: (1fr, auto),
  column-gutter: 10mm,
  align: (left + top, right + top),
  if note.logo != none {
    context {
      let logo = read(note.logo, encoding: none)
      let tall = image(logo, height: 16mm)
      if measure(tall).width > 60mm { image(logo, width: 60mm) } else { tall }
    }
  } else {
    text(size: 14pt, weight: "bold", fill: accent, own(note.issuer, width: 85mm))
  },
  stack(
    spacing: 9pt,
    text(size: 22pt, weight: "bold", fill: accent, note.title),
    block(width: 70mm, text(size: 11pt, fill: muted, {
      own(if note.number == "" { note.stamp } else { note.number }, width: 70mm)
    })),
  ),
)
#v(12mm)

#if note.notice != "" {
  block(width: 100%, stroke: (left: 2pt + accent), inset: (x: 10pt, y: 4pt), strong(note.notice))
  v(8mm)
}

#grid(
  columns: (1fr, 1fr),
  column-gutter: 10mm,
  row-gutter: 7mm,
  ..note.parties.map(party => captioned(party.role, {
    if party.name != "" { par(text(size: 10.5pt, weight: "bold", own(party.name, width: 80mm))) }
    for line in party.address { par(own(line, width: 80mm)) }
    if party.numbers != () { v(3pt) }
    for (label, number) in party.numbers { par[#text(fill: muted, label) #own(number, width: 80mm)] }
  })),
)
#v(9mm)

#if note.facts != () {
  block(width: 100%, fill: tint, radius: 3pt, inset: 12pt, grid(
    columns: (1fr,) * (if note.facts.len() in (5, 6) { 3 } else { 4 }),
    column-gutter: 10pt,
    row-gutter: 13pt,
    ..note.facts.map(((label, fact)) => {
      captioned(label, fitted((fact,), width => own(fact, width: width)))
    }),
  ))
  v(8mm)
}

#let is-long(given) = given.len() > 600 or given.matches("\n").len() > 15
#let figures = ("quantity", "unit_price", "tax", "net").filter(name => {
  name == "net" or note.lines.any(line => line.at(name) != "")
})
// A unit is the sender's text, and must not crowd out the description.
#let quantity(given) = if given.len() > 20 {
  block(width: 28mm, own(given, width: 28mm))
} else { given }
#let line-table() = table(
  columns: (auto, 1fr) + (auto,) * figures.len(),
  align: (x, _) => if x > 1 { right } else { left },
  inset: (x: pad, y: 7pt),
  stroke: (_, y) => (bottom: if y == 0 { 0.9pt + accent } else { hairline }),
  table.header(caption("#"), ..("description", ..figures).map(name => caption(labels.at(name)))),
  ..note.lines.enumerate(start: 1).map(((number, line)) => (
    text(fill: muted, str(number)),
    // A row stays on one page, unless it could be longer than one.
    table.cell(breakable: is-long(line.description + line.detail + line.quantity), {
      fitted((line.description, line.detail), width => {
        own(line.description, width: width)
        if line.detail != "" { linebreak() + small(own(line.detail, width: width)) }
      })
    }),
    ..figures.map(name => if name == "quantity" { quantity(line.quantity) } else { line.at(name) }),
  )).flatten(),
)
#let line-list() = {
  block(width: 100%, stroke: (bottom: 0.9pt + accent), inset: pad, {
    caption(labels.description) + h(1fr) + caption(labels.net)
  })
  block(width: 100%, inset: pad, for rows in note.list.chunks(50) {
    par(rows.map(((item, net)) => own(item, width: 130mm) + h(1fr) + " " + net).join(linebreak()))
  })
}
#if note.list == () { line-table() } else { line-list() }
#v(4mm)

#let pairs(rows, style: body => body) = grid(
  columns: (1fr, auto),
  inset: (x: pad, y: 4.5pt),
  align: (left, right),
  ..rows.map(((label, amount)) => (style(own(label, width: 50mm)), style(amount))).flatten(),
)
#align(right, block(width: 56%, breakable: note.sums.len() > 20 or is-long(note.sums.flatten().join(default: "")), {
  pairs(note.sums)
  v(5pt)
  block(fill: accent, radius: 3pt, inset: (y: 4pt), {
    pairs((note.total,), style: text.with(size: 11pt, weight: "bold", fill: white))
  })
  v(4pt)
  if note.withholding != () { pairs(note.withholding) }
  pairs(note.converted, style: small)
}))

#let section(label, body) = {
  v(7mm, weak: true)
  block(sticky: true, inset: (x: pad, bottom: 7pt), caption(label))
  body
}
#if note.settlement != () {
  section(labels.settled, block(breakable: false, stroke: (y: hairline), inset: (y: 3pt), {
    pairs(note.settlement)
  }))
}
#if note.tax_notes != () {
  section(labels.tax_notes, block(inset: (x: pad), for line in note.tax_notes { par(own(line)) }))
}
#if note.memo != "" {
  section(labels.memo, block(inset: (x: pad), note.memo.split("\n").map(own).join(linebreak())))
}
#if note.legal_notes != () {
  v(7mm, weak: true)
  block(inset: (x: pad), for statement in note.legal_notes { par(small(own(statement))) })
}
