# Given the package's unit and then a user's copy, print a drop-in with the user's edits.
BEGIN {
    FS = "="
    # Version 0.1 had these lines, so they are no edits.
    shipped["ExecReload=/bin/kill -HUP $MAINPID"]
    shipped["Restart=on-failure"]
    shipped["RestartPreventExitStatus=1"]
}

function put(place, line) {
    if (place != printed) print (printed = place)
    print line
}

/^[ \t]*([#;]|$)/ { next }
/^\[/ { section = $0; next }
NR == FNR { shipped[$0]; value[$1] = $2; next }

{ kept[$1] }
!($0 in shipped) {
    # A second line would add to these, and not replace them.
    if ($1 ~ /^Exec(Start|Reload)$/ && !cleared[$1]++) put(section, $1 "=")
    put(section, $0)
}

# A limit that the user has deleted stays off.
END {
    for (key in value) {
        if (key in kept) continue
        if (value[key] ~ /^(yes|strict)$/) put("[Service]", key "=no")
        if (key ~ /^(User|SystemCallFilter|RestrictAddressFamilies)$/) put("[Service]", key "=")
    }
}
