column: null  # the table's column of groups, such as diagnosis
value: null  # what that column holds for a control, such as HC
