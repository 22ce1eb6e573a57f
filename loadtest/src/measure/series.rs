//! Readings of one number over time.

#[derive(Clone, Debug, Default)]
pub struct Series {
    points: Vec<(u64, f64)>,
    last_reading: f64,
}

impl Series {
    pub fn push_gauge(&mut self, time_ns: u64, value: f64) {
        self.points.push((time_ns, value));
    }

    /// A counter that falls has been restarted, and has counted from zero since.
    pub fn push_counter(&mut self, time_ns: u64, reading: f64) {
        let rise = if reading < self.last_reading { reading } else { reading - self.last_reading };
        let total = self.points.last().map_or(0.0, |point| point.1) + rise;
        self.last_reading = reading;
        self.points.push((time_ns, total));
    }

    /// Straight between readings, and level beyond them.
    pub fn at(&self, time_ns: u64) -> f64 {
        let next = self.points.partition_point(|point| point.0 <= time_ns);
        match (self.points[..next].last(), self.points.get(next)) {
            (Some(&(t0, v0)), Some(&(t1, v1))) => {
                v0 + (v1 - v0) * (time_ns - t0) as f64 / (t1 - t0) as f64
            }
            (Some(point), None) | (None, Some(point)) => point.1,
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
