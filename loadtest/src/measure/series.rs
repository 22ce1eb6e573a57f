//! The readings of one metric over time.

#[derive(Clone, Debug, Default)]
pub struct Series {
    /// The points in order of time. A counter's points hold its total across restarts.
    points: Vec<Point>,
    /// The last value that a counter showed, which starts again from zero at a restart.
    last_reading: f64,
}

#[derive(Clone, Copy, Debug)]
struct Point {
    time_ns: u64,
    value: f64,
}

impl Series {
    pub fn push_gauge(&mut self, time_ns: u64, value: f64) {
        self.points.push(Point { time_ns, value });
    }

    /// Adds a reading of a counter. A counter falls only when its process has been restarted, so
    /// all of a lower reading was counted since the reading before.
    pub fn push_counter(&mut self, time_ns: u64, reading: f64) {
        let rise = if reading < self.last_reading { reading } else { reading - self.last_reading };
        let total = self.points.last().map_or(0.0, |point| point.value) + rise;
        self.last_reading = reading;
        self.points.push(Point { time_ns, value: total });
    }

    /// Returns the readings from `from_ns` on, without interpolation.
    pub fn readings_since(&self, from_ns: u64) -> impl Iterator<Item = f64> {
        self.points.iter().filter(move |point| point.time_ns >= from_ns).map(|point| point.value)
    }

    /// Returns the last reading up to a time, or the first reading if there is none that early.
    pub fn last_reading_by(&self, time_ns: u64) -> Option<f64> {
        let next = self.points.partition_point(|point| point.time_ns <= time_ns);
        self.points.get(next.saturating_sub(1)).map(|point| point.value)
    }

    /// Returns the value at a time. It is interpolated between readings, and is that of the nearest
    /// reading before the first and after the last.
    pub fn at(&self, time_ns: u64) -> f64 {
        let next = self.points.partition_point(|point| point.time_ns <= time_ns);
        match (self.points[..next].last(), self.points.get(next)) {
            (Some(before), Some(after)) => {
                let elapsed = (time_ns - before.time_ns) as f64;
                let interval = (after.time_ns - before.time_ns) as f64;
                before.value + (after.value - before.value) * elapsed / interval
            }
            (Some(nearest), None) | (None, Some(nearest)) => nearest.value,
            (None, None) => 0.0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_counter_carries_on_across_a_restart_and_a_missed_reading() {
        let mut series = Series::default();
        for (time, reading) in [(10, 100.0), (20, 130.0), (40, 8.0)] {
            series.push_counter(time, reading);
        }
        assert_eq!([0, 15, 30, 99].map(|time| series.at(time)), [100.0, 115.0, 134.0, 138.0]);
    }
}
