//! How often groups that talk independently want more slots than there are.

/// The distribution of the number of groups that talk at one moment: a binomial.
#[derive(Clone, Debug)]
pub struct Talkers {
    /// The chance of each number, from none to all.
    chances: Vec<f64>,
}

impl Talkers {
    /// `groups` that each talk for the share `activity` of the time.
    pub fn new(groups: u16, activity: f64) -> Self {
        // Adding one group at a time needs no factorials, which overflow at 171 groups.
        let mut chances = vec![1.0];
        for _ in 0..groups {
            chances.push(0.0);
            for count in (1..chances.len()).rev() {
                chances[count] = chances[count] * (1.0 - activity) + chances[count - 1] * activity;
            }
            chances[0] *= 1.0 - activity;
        }
        Self { chances }
    }

    /// The share of voice that finds no slot. A waiting burst takes the next free slot, so at any
    /// moment only the talkers beyond `slots` are off the bearer.
    pub fn overflow(&self, slots: u8) -> f64 {
        self.share_of_voice(|talkers| talkers.saturating_sub(slots.into()))
    }

    /// The share of bursts that start without a slot, which is the share of voice spoken while
    /// at least `slots` others talk.
    pub fn waiting(&self, slots: u8) -> f64 {
        self.share_of_voice(|talkers| if talkers > slots.into() { talkers } else { 0 })
    }

    /// The number of talkers that is exceeded for at most the share `rarely` of the time.
    pub fn peak(&self, rarely: f64) -> usize {
        let mut tail = 0.0;
        let exceeds = |chance: &f64| {
            tail += chance;
            tail > rarely
        };
        self.chances.iter().rposition(exceeds).unwrap_or(0)
    }

    fn share_of_voice(&self, affected: impl Fn(usize) -> usize) -> f64 {
        let (mut part, mut whole) = (0.0, 0.0);
        for (talkers, chance) in self.chances.iter().enumerate() {
            part += chance * affected(talkers) as f64;
            whole += chance * talkers as f64;
        }
        if whole > 0.0 { part / whole } else { 0.0 }
    }
}
