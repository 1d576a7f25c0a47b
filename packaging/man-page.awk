# Turns docs/configuration.md into the Markdown of pith.toml(5): sections in capitals, links as
# their text, and each row of a table as a tagged paragraph, which suits a terminal better.

function unlinked(text,    link) {
    while (match(text, /\[[^][]*(`[^`]*`)?\]\([^)]*\)/)) {
        link = substr(text, RSTART + 1, RLENGTH - 1)
        sub(/\]\([^)]*\)$/, "", link)
        text = substr(text, 1, RSTART - 1) link substr(text, RSTART + RLENGTH)
    }
    return text
}

/^```/ { fenced = !fenced }
fenced || /^```/ { print; next }

/^# / {
    print "# NAME\n\npith.toml - the configuration of the pith multicast router\n\n# DESCRIPTION"
    next
}
/^## / { sub(/^#/, ""); print /`/ ? $0 : toupper($0); next }
/^###/ { sub(/^#/, "") }

/^\|[-| :]*$/ { next }
/^\|/ {
    gsub(/\\\|/, "\001")
    count = split(unlinked($0), cells, / *\| */) - 1
    for (at = 2; at <= count; at++) gsub(/\001/, "|", cells[at])
    if (!in_table++) {
        for (at = 2; at <= count; at++) headings[at] = cells[at]
        next
    }
    term = "**" cells[2] "**"
    for (at = 3; at < count; at++) {
        if (cells[at] != "") term = term " (" (cells[at] == "required" ? "" : headings[at] ": ") cells[at] ")"
    }
    print term "\n: " cells[count] "\n"
    next
}
{ in_table = 0; print unlinked($0) }

END { print "\n# SEE ALSO\n\n**pith**(1), **pith-check**(1), and the manual in /usr/share/doc/pith/docs." }
