# Order lines, summed to weeks, with promotions. Pass their future values with --future.
horizon: 8
id_col: [store, article]
time_col: order_date
target_col: units
freq: W-SUN
duplicates: sum
fill: zero
known_col: [price, promotion]
static_col: [category]
holidays: US
aim: mean # Stock is planned on expected demand, and means add up across series.
